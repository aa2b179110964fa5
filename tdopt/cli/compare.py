"""``tdopt compare``."""

import os
from typing import Annotated

import typer

from tdopt.cli.common import (
    Jobs,
    Json,
    MaxIterations,
    Scheduler,
    SolverChoices,
    Tolerance,
    input_files,
    show,
    show_json,
    solver_choices,
)
from tdopt.errors import InputError


def compare(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="The problems, YAML files.")],
    methods: Annotated[str | None, typer.Option(metavar="A,B", help="The methods. Default: all.")] = None,
    profiles: Annotated[
        str, typer.Option(metavar="A,B", help="Shipped solver profiles, or your own.")
    ] = "default",
    solver: SolverChoices = None,
    tolerance: Tolerance = None,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", help="The hard limit for each row.")] = 30,
    max_iterations: MaxIterations = None,
    proof: Annotated[bool, typer.Option("--proof/--no-proof", help="Include the proof in each row.")] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    output: Annotated[
        list[str] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Save the rows (.csv, .json) or their plot (.png, .svg, .pdf). May be repeated.",
        ),
    ] = None,
) -> None:
    """Run methods and profiles side by side."""
    from tdopt.cli.progress import live_line
    from tdopt.comparing.compare import compare as run_comparison
    from tdopt.comparing.table import check_output
    from tdopt.files.problems import load
    from tdopt.parallel.executors import executor_for, job_count
    from tdopt.solving.profiles import load_profile

    problems = [load(file) for file in files]
    chosen = [load_profile(name) for name in _names(profiles)]
    inputs = [path for problem in problems for path in input_files(problem)]
    for path in output or ():
        check_output(path, [*inputs, *(file for profile in chosen for file in profile.files)])
    job_count(jobs, scheduler)
    with executor_for(scheduler=scheduler) as executor, live_line("running the first row") as update:
        table = run_comparison(
            problems,
            methods=None if methods is None else _names(methods),
            profiles=chosen,
            solvers=solver_choices(solver),
            tolerance=tolerance,
            time_limit=time_limit,
            max_iterations=max_iterations,
            proof=proof,
            executor=executor,
            jobs=jobs,
            progress=lambda done, total: update(f"{done} of {total} rows done"),
        )
    try:
        for path in output or ():
            table.save(path)
    finally:
        if as_json:
            show_json(table.to_dict())
        else:
            show(table)
    if all(row.status == "refused" for row in table.rows):
        raise InputError("every row was refused.")
    raise typer.Exit(1 if table.interrupted else 0)


def _names(text: str) -> list[str]:
    return [text] if os.path.isfile(text) else [name.strip() for name in text.split(",") if name.strip()]
