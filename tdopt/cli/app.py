"""The table of commands, and what happens when one fails."""

import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from tdopt.cli import lab
from tdopt.cli.analyze import analyze
from tdopt.cli.common import note
from tdopt.cli.compare import compare
from tdopt.cli.examples import examples
from tdopt.cli.models import import_model, simulate
from tdopt.cli.solve import solve
from tdopt.cli.solvers import solvers
from tdopt.errors import TdoptError
from tdopt.version import __version__

_INTERRUPTED = 130
_BROKEN_PIPE = 141

app = typer.Typer(
    help="T-optimal designs: the experiments that tell rival models apart best.\n\n"
    "Start with 'tdopt examples michaelis_menten', then 'tdopt solve michaelis_menten.yaml'.",
    epilog="Exit codes: 0 done, 1 stopped at a limit, 2 bad input, 3 a solver is missing or failed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich would triple the time that --help takes
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (solve, examples, simulate, lab.evaluate, lab.plan, analyze, lab.report, compare, solvers):
    app.command()(command)
app.command("import")(import_model)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tdopt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit with its code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logging.basicConfig()  # or Pyomo's logger would write to standard output
    try:
        try:
            app(args=arguments, prog_name="tdopt")
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except SystemExit as ending:
        if isinstance(ending.__context__, BrokenPipeError):  # Typer's code for it, 1, means a limit here
            ending.code = _BROKEN_PIPE
        raise
    except BrokenPipeError:
        _discard_output()
        sys.exit(_BROKEN_PIPE)
    except Exception as error:
        if os.environ.get("TDOPT_TRACEBACK"):
            raise
        sys.exit(_reported(error))
    sys.exit(0)


def _reported(error: Exception) -> int:
    """Print the error, and give its exit code."""
    if isinstance(error, TdoptError):
        note(error if getattr(error, "place", None) else f"tdopt: {error}")
        return error.exit_code
    if isinstance(error, MemoryError):
        note("tdopt: the machine ran out of memory.")
    elif isinstance(error, OSError):
        note(f"tdopt: {error}")
        _discard_output()
    else:
        note(f"tdopt: internal error, {type(error).__name__}: {error}")
        note("This is a bug in tdopt. Set TDOPT_TRACEBACK=1 to see where it happened.")
    return TdoptError.exit_code


def _discard_output() -> None:
    """Keep Python from trying again, and failing aloud, to flush standard output at exit."""
    sys.stdout = None
