"""``tdopt solve``."""

from typing import Annotated, Any

import typer

from tdopt.cli.common import (
    Jobs,
    Json,
    MaxIterations,
    ProblemFile,
    ProfileName,
    Scheduler,
    SolverChoices,
    TimeLimit,
    Tolerance,
    input_files,
    show,
    show_json,
    solver_choices,
)


def solve(
    file: ProblemFile,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="auto (default), 2-adapt-md, disc-md, vdm, dette or blankenship-falk."
        ),
    ] = None,
    profile: ProfileName = "default",
    solver: SolverChoices = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    max_iterations: MaxIterations = None,
    proof: Annotated[
        bool | None, typer.Option("--proof/--no-proof", help="Check the bounds globally. Default: on.")
    ] = None,
    proof_time: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The time allowed for the proof. Default: 5.")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Save the result as JSON too.")
    ] = None,
) -> None:
    """Find the optimal design of a problem."""
    from tdopt import api
    from tdopt.cli.progress import live_line
    from tdopt.files.problems import load
    from tdopt.files.writing import check_writable
    from tdopt.lab.watch import step_text
    from tdopt.parallel.executors import executor_for

    settings: dict[str, Any] = {
        "method": method,
        "tolerance": tolerance,
        "time_limit": time_limit,
        "max_iterations": max_iterations,
        "proof": proof,
        "proof_time": proof_time,
    }
    problem = load(file)
    chosen, _ = api.configured(profile, solver_choices(solver), **settings)
    if output is not None:
        check_writable(output, input_files(problem, *chosen.files))
    with executor_for(jobs, scheduler) as executor, live_line("starting") as update:
        result = api.solve(
            problem,
            profile=chosen,
            executor=executor,
            progress=lambda step: update(f"{step_text(step)}  (Ctrl-C keeps the best so far)"),
            **settings,
        )
    try:
        if output is not None:
            result.save(output)
    finally:
        if as_json:
            show_json(result.to_dict())
        else:
            show(result)
    raise typer.Exit(0 if result.converged else 1)
