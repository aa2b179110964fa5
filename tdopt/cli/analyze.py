"""``tdopt analyze``."""

from time import perf_counter
from typing import Annotated

import typer

from tdopt.cli.common import Json, Level, ProblemFile, Report, TimeLimit, finish, input_files
from tdopt.cli.progress import live_line
from tdopt.cli.tables import Columns, Decimal, Ignored, Sheets, SkipHidden, data_files

#: Loading the problem and drawing a page count against a time limit, but leave the fits at least this much.
_SECONDS_FOR_A_PAGE, _LEAST_SECONDS = 1.5, 1.0


def analyze(
    file: ProblemFile,
    data: Annotated[
        list[str], typer.Argument(metavar="DATA...", help="Tables with a column per factor and response.")
    ],
    level: Level = 0.05,
    sheets: Sheets = None,
    columns: Columns = None,
    ignore: Ignored = None,
    decimal: Decimal = None,
    skip_hidden: SkipHidden = False,
    time_limit: TimeLimit = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Fit the models to measurements, and say which one survives."""
    began = perf_counter()
    from tdopt.checks import positive
    from tdopt.files.problems import load
    from tdopt.files.writing import check_page_writable
    from tdopt.lab.analysis import analyze

    problem, files = load(file), data_files(data, sheets, columns, ignore, decimal, skip_hidden)
    if report is not None:
        check_page_writable(report, input_files(problem, *data))
    if time_limit is not None:
        spent = perf_counter() - began + _SECONDS_FOR_A_PAGE * (report is not None)
        time_limit = max(positive(time_limit, "the time limit") - spent, min(time_limit, _LEAST_SECONDS))
    with live_line("fitting"):
        analysis = analyze.analyze(problem, files, level=level, time_limit=time_limit)
    finish(analysis, report, as_json)
