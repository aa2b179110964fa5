"""``tdopt simulate`` and ``import``."""

import io
import os
import shlex
from typing import TYPE_CHECKING, Annotated

import typer

from tdopt.cli.common import Json, ProblemFile, input_files, note, show, show_json
from tdopt.cli.progress import live_line
from tdopt.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_FORMATS = ("png", "svg", "pdf")


def simulate(
    file: ProblemFile,
    points: Annotated[
        str | None,
        typer.Argument(metavar="[POINTS]", help="A table of settings, such as a run sheet. Default: a grid."),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Default: all that have values; with --noise the first."),
    ] = None,
    noise: Annotated[
        bool, typer.Option("--noise", help="Draw measurements with the problem's noise.")
    ] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the noise.")] = 0,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="TABLE", help="Write the table (CSV or .xlsx).")
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FIGURE", help="Draw the responses (.png, .svg or .pdf).")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show what the models predict, or fill a run sheet with simulated measurements."""
    from tdopt.files.problems import load
    from tdopt.files.tables.sheets import check_sheet_writable
    from tdopt.files.writing import check_writable, write_atomically
    from tdopt.lab.simulation import simulate
    from tdopt.report.document import warning_lines

    problem = load(file)
    inputs = input_files(problem, points)
    if output is not None:
        check_sheet_writable(output, problem, inputs)
    if plot is not None:
        _figure_format(plot)
        check_writable(plot, input_files(problem, points, output))
    with live_line("simulating"):
        simulation = simulate.simulate(problem, points, model=model, noise=noise, seed=seed)
        image = None if plot is None else _image(simulation.plot(), _figure_format(plot))
    if output is not None:
        simulation.write_table(output)
    if plot is not None and image is not None:
        write_atomically(plot, image, inputs)
    if as_json:
        show_json(simulation.to_dict())
    elif output is None and plot is None:
        show(simulation)
    elif simulation.warnings:
        note(warning_lines(simulation.warnings))
    what = "measurements simulated under" if noise else "the predictions of"
    for path in filter(None, (output, plot)):
        note(f"Wrote {what} {listing(simulation.models)} to {path}.")


def _figure_format(path: str) -> str:
    ending = os.path.splitext(path)[1].lower().removeprefix(".")
    if ending not in _FIGURE_FORMATS:
        raise InputError("a figure's name must end in .png, .svg or .pdf.", place=path)
    return ending


def _image(figure: "Figure", ending: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=ending, dpi=150)
    return image.getvalue()


def import_model(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A PEtab problem (.yaml), or an SBML file (.xml).")
    ],
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="PROBLEM", help="The problem file to write. It must be new."),
    ],
) -> None:
    """Write a problem file for a PEtab problem or an SBML model."""
    from tdopt.importing.importer import import_problem
    from tdopt.report.document import paragraph

    with live_line("importing"):
        imported = import_problem(source, output)
    show(f"Wrote {' and '.join(imported.files)}.\n\nNot carried over as it was:")
    show("\n".join(paragraph(f"- {each}", "  ") for each in imported.notes))
    show(f"\nSee the model with: tdopt simulate {shlex.quote(output)} --plot model.png")
    show("Then add a rival at the end of the file, and run 'tdopt solve'.")
