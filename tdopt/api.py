"""``solve``: from a problem and the caller's choices to a result."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from tdopt.errors import InputError
from tdopt.parallel.executors import executor_for
from tdopt.parallel.workers import Workers
from tdopt.problem.problem import Problem, check_problem, own_files
from tdopt.results.findings import Step
from tdopt.results.result import Result
from tdopt.solvers.profile import Profile
from tdopt.solving.driver import solve_problem
from tdopt.solving.profiles import ProfileLike, configured


def solve(
    problem: Problem,
    *,
    method: str | None = None,
    profile: ProfileLike = "default",
    solvers: Mapping[str, str] | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    proof: bool | None = None,
    executor: Any = None,
    jobs: int | None = None,
    progress: Callable[[Step], None] | None = None,
    **settings: Any,
) -> Result:
    """The design that tells the problem's models apart best.

    Whatever is left at None comes from the profile, and then from the defaults. A limit or Ctrl-C
    returns the best design so far: see ``Result.status``.

    Args:
        problem: from ``tdopt.load`` or ``tdopt.Problem``.
        method: "auto", "2-adapt-md", "disc-md", "vdm", "dette" or "blankenship-falk".
        profile: the name of a shipped solver profile, or the path of your own.
        solvers: a solver for some of the roles, such as ``{"weights": "glpk"}``.
        tolerance: the relative gap between the value and its upper bound at which to stop.
        time_limit: in seconds.
        proof: whether to have a global solver check the bounds.
        executor: a ``concurrent.futures`` executor or a Dask client to share the work.
        jobs: or else the number of local processes to start for it.
        progress: called with a ``Step`` after each iteration.
        settings: the other settings of a profile, such as ``max_iterations`` or ``proof_time``.

    Raises:
        InputError: the problem or an argument is wrong.
        SolverError: a solver is missing, unlicensed or failed.
    """
    check_problem(problem)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function that takes a Step, not {progress!r}.")
    chosen, merged = configured(
        profile, solvers, method=method, tolerance=tolerance, time_limit=time_limit, proof=proof, **settings
    )
    with executor_for(jobs, given=executor) as pool:
        result = solve_problem(problem, chosen, merged, Workers(pool), progress)
    return replace(result, inputs=input_paths(problem, chosen))


def input_paths(problem: Problem, profile: Profile) -> tuple[str, ...]:
    """The files that a run was read from."""
    return (*map(os.path.abspath, own_files(problem)), *profile.files)
