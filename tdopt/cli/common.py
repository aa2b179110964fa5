"""What the commands share: options, output and the terminal.

A command is a plain function with Typer annotations. It imports what it needs inside its body, so that
``--help`` stays quick, and lets any ``TdoptError`` go: ``main`` prints it and exits with its code.
"""

import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tdopt.errors import InputError

if TYPE_CHECKING:
    from tdopt.problem.problem import Problem

ProblemFile = Annotated[str, typer.Argument(metavar="FILE", help="The problem, a YAML file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
ProfileName = Annotated[
    str, typer.Option("--profile", metavar="NAME_OR_FILE", help="A shipped solver profile, or your own.")
]
SolverChoices = Annotated[
    list[str] | None,
    typer.Option(
        "--solver",
        metavar="ROLE=NAME",
        help="The solver for weights, fit, point, full or proof. May be repeated.",
    ),
]
Tolerance = Annotated[
    float | None, typer.Option(metavar="GAP", help="The relative gap at which to stop. Default: 1e-6.")
]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Stop then, with the best answer so far.")
]
MaxIterations = Annotated[int | None, typer.Option(metavar="N", help="Stop after this many iterations.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Share the work among N local processes.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Share the work on the Dask cluster at this address.")
]
Level = Annotated[
    float, typer.Option(metavar="ALPHA", help="The significance level of the lack-of-fit test.")
]
Report = Annotated[
    str | None, typer.Option("--report", metavar="FILE", help="Also write an HTML page, with plots.")
]


def show(text: object) -> None:
    """Print ``text`` on standard output, free of control characters."""
    print(printable(str(text)))


def show_json(data: Any) -> None:
    """Print ``data`` as strict JSON."""
    from tdopt.files.writing import json_text

    print(json_text(data))


def note(text: object) -> None:
    """Print ``text`` on standard error, free of control characters."""
    print(printable(str(text)), file=sys.stderr)


def printable(text: str) -> str:
    """``text`` with an escape for each character that would steer a terminal, line ends apart."""
    from tdopt.report.document import plain

    return "\n".join(plain(line) for line in text.split("\n"))


def solver_choices(entries: Iterable[str] | None) -> dict[str, str]:
    """The values of ``--solver``, by role."""
    choices: dict[str, str] = {}
    for entry in entries or ():
        role, _, name = (part.strip().lower() for part in entry.partition("="))
        if not role or not name:
            raise InputError(f"--solver takes ROLE=NAME, such as weights=glpk, not '{entry}'.")
        if choices.setdefault(role, name) != name:
            raise InputError(f"--solver names both '{choices[role]}' and '{name}' for the role '{role}'.")
    return choices


def input_files(problem: "Problem", *others: str | os.PathLike[str] | None) -> list[str]:
    """The problem's file and tables, and ``others``: what no output may overwrite."""
    from tdopt.problem.problem import own_files

    return [*own_files(problem), *(os.fspath(other) for other in others if other is not None)]


def finish(outcome: Any, report: str | None, as_json: bool) -> None:
    """Print what a laboratory command found, and write its page if one was asked for."""
    if report is not None:
        from tdopt.results.pages import write_report

        write_report(outcome, report)
    if as_json:
        show_json(outcome.to_dict())
    else:
        show(outcome)
