"""``tdopt evaluate``, ``plan`` and ``report``."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Annotated, Any

import typer

from tdopt.cli.common import (
    Json,
    Level,
    ProblemFile,
    ProfileName,
    Report,
    TimeLimit,
    Tolerance,
    finish,
    input_files,
    note,
)
from tdopt.cli.progress import live_line
from tdopt.cli.tables import Columns, Decimal, Ignored, Sheets, SkipHidden, data_files

#: With a time limit, a command's work ends within this share and these seconds more, counted from its start.
_SHARE_MORE, _SECONDS_MORE = 0.05, 1.2
#: A report takes about so many seconds, which come out of the limit as far as half of it.
_FOR_A_REPORT = 2.0


def evaluate(
    file: ProblemFile,
    design: Annotated[
        str, typer.Argument(metavar="DESIGN", help="A table: a column per factor, and 'weight' or 'count'.")
    ],
    profile: ProfileName = "default",
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Say how good your own design is, and where it is weakest."""
    in_time = _in_time(time_limit, report)
    from tdopt.lab import evaluate

    problem, chosen = _load(file, profile, [design], report)
    with in_time(), live_line("evaluating") as update:
        evaluation = evaluate.evaluate(
            problem, design, profile=chosen, tolerance=tolerance, time_limit=time_limit, progress=update
        )
    finish(evaluation, report, as_json)
    raise typer.Exit(0 if evaluation.status == "converged" else 1)


def plan(
    file: ProblemFile,
    runs: Annotated[int | None, typer.Option(metavar="N", help="The number of runs to plan.")] = None,
    power: Annotated[
        float | None,
        typer.Option(
            metavar="P",
            help="Or plan the fewest runs with this power, such as 0.9. With a cost, the cheapest.",
        ),
    ] = None,
    budget: Annotated[
        float | None, typer.Option(metavar="B", help="Or plan the best runs that cost B at most.")
    ] = None,
    data: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Measurements so far: plan the next runs. May be repeated."),
    ] = None,
    sheets: Sheets = None,
    columns: Columns = None,
    ignore: Ignored = None,
    decimal: Decimal = None,
    skip_hidden: SkipHidden = False,
    level: Level = 0.05,
    simulate: Annotated[
        int | None,
        typer.Option(metavar="N", help="Simulate N experiments under each model, and count the verdicts."),
    ] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the run sheet (CSV or .xlsx).")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the sheet's order and the simulation.")] = 0,
    profile: ProfileName = "default",
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Choose whole runs, state their power, and write the run sheet."""
    in_time = _in_time(time_limit, report)
    from tdopt.errors import InputError
    from tdopt.files.tables.sheets import check_sheet_writable
    from tdopt.lab.planning import plan

    if [runs, power, budget].count(None) != 2:
        raise InputError("give either --runs N or --power P or --budget B, such as --runs 24 or --power 0.9.")
    problem, chosen = _load(file, profile, [*(data or ()), output], report)
    if output is not None:
        check_sheet_writable(output, problem, input_files(problem, *chosen.files, *(data or ())))
    with in_time(), live_line("planning") as update:
        planned = plan.plan(
            problem,
            runs,
            power=power,
            budget=budget,
            data=data_files(data or [], sheets, columns, ignore, decimal, skip_hidden) or None,
            simulate=simulate,
            level=level,
            seed=seed,
            profile=chosen,
            tolerance=tolerance,
            time_limit=time_limit,
            progress=update,
        )
    if output is not None:
        planned.write_sheet(output)
    finish(planned, report, as_json)
    if output is not None:
        note(f"Wrote the run sheet to {output}.")
    raise typer.Exit(0 if planned.status == "converged" else 1)


def report(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="What 'tdopt solve --output' saved.")],
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="The page. Default: RESULT, ending in .html."),
    ] = None,
) -> None:
    """Write a saved result as one self-contained HTML page."""
    import os

    from tdopt.results.pages import write_report

    output = os.path.splitext(result)[0] + ".html" if output is None else output
    write_report(result, output)
    note(f"Wrote the report to {output}.")


def _in_time(time_limit: float | None, report: str | None) -> Callable[[], AbstractContextManager[None]]:
    """What opens a deadline that counts from now, so that imports and reading the problem count too."""
    from tdopt.numerics.deadline import deadline

    if time_limit is None or not time_limit > 0:
        return nullcontext
    reserved = min(_FOR_A_REPORT, time_limit / 2) if report else 0
    end = time.perf_counter() + (1 + _SHARE_MORE) * time_limit + _SECONDS_MORE - reserved
    return lambda: deadline(end - time.perf_counter())


def _load(file: str, profile: str, tables: list[str | None], report: str | None) -> tuple[Any, Any]:
    """The problem and the profile, once it is clear that ``report`` would overwrite none of the files."""
    from tdopt.files.problems import load
    from tdopt.files.writing import check_page_writable
    from tdopt.solving.profiles import load_profile

    problem, chosen = load(file), load_profile(profile)
    if report is not None:
        check_page_writable(report, input_files(problem, *chosen.files, *tables))
    return problem, chosen
