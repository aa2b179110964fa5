"""From a problem to its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from tdopt.criteria.accuracy import prepared
from tdopt.criteria.discrimination import Criterion
from tdopt.methods.table import method_named
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import LimitReached, deadline
from tdopt.parallel.workers import Workers
from tdopt.problem.problem import Problem
from tdopt.results.findings import Proof, Step
from tdopt.results.result import Result
from tdopt.roles.clock import Clock
from tdopt.roles.selection import solver_for
from tdopt.search.settings import Settings
from tdopt.search.state import Context, Solution
from tdopt.solvers.profile import Profile
from tdopt.solving.convergence import converge
from tdopt.solving.summary import summarise, unstarted


def solve_problem(
    problem: Problem,
    profile: Profile,
    settings: Settings,
    workers: Workers | None = None,
    progress: Callable[[Step], None] | None = None,
) -> Result:
    """Solve ``problem``. Ctrl-C or a limit gives the best design so far."""
    clock = Clock(settings.time_limit)
    # The matrices here are small: threads in the linear algebra would only spin.
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        try:
            with deadline(clock.remaining + clock.grace):
                criterion = prepared(problem, workers)
                shared = _context(criterion, profile, settings, clock, progress)
                if problem.combine == "maximin":
                    solution, optima = _maximin(shared, criterion)
                else:
                    solution, optima = converge(shared, criterion, settings.proof_time), None
            return summarise(solution, optima)
        except LimitReached:
            return unstarted(problem, profile, settings, clock)


def _context(
    criterion: Criterion,
    profile: Profile,
    settings: Settings,
    clock: Clock,
    progress: Callable[[Step], None] | None,
) -> Context:
    method = method_named(settings.method, criterion)
    solvers = {
        role: solver_for(criterion, profile, role, quadratic=method.quadratic)
        for role in method.roles(criterion)
    }
    if not method.regularises(criterion):
        settings = replace(settings, regulariser=0.0)
    return Context(method, settings, profile, solvers, clock, progress)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _maximin(shared: Context, criterion: Criterion) -> tuple[Solution, Array]:
    """Each comparison's own optimum, then the design with the best least efficiency."""
    settings = shared.settings
    tolerance = settings.absolute_tolerance or settings.tolerance
    tighter = replace(
        settings, tolerance=min(tolerance / 4, 0.1), absolute_tolerance=None, inner_tolerance=None
    )
    seconds, parts = settings.proof_time / (len(criterion.compared) + 1), list[Solution]()
    for index in criterion.compared:
        hurried = any(part.status == "interrupted" for part in parts)
        own = replace(tighter, max_iterations=1, proof=False) if hurried else tighter
        parts.append(converge(replace(shared, settings=own, progress=None), criterion.alone(index), seconds))
    optima = np.array([max(part.search.upper, part.search.best.value) for part in parts])
    unfinished = [part.status for part in parts if part.status != "converged"]
    if "interrupted" in unfinished:
        shared = replace(shared, settings=replace(settings, max_iterations=1, proof=False))
    solution = converge(shared, criterion.against(optima), seconds)
    if unfinished:
        solution.status = "interrupted" if "interrupted" in unfinished else unfinished[0]
        shared.warnings.append(
            "A comparison's own optimum was not reached, so its efficiency is understated."
        )
    if solution.proof:
        solution.proof = _with_optima(solution.proof, optima, parts)
        solution.proof_reason = next((part.proof_reason for part in parts if part.proof is None), None)
    return solution, optima


def _with_optima(proof: Proof, optima: Array, parts: list[Solution]) -> Proof | None:
    """The proof widened by what is unproved about each comparison's own optimum."""
    proofs = [part.proof for part in parts if part.proof]
    if len(proofs) < len(parts):
        return None
    lower = proof.lower_bound * float(min(optima / [each.upper_bound for each in proofs]))
    upper = proof.upper_bound * float(max(optima / [each.lower_bound for each in proofs]))
    return replace(proof, lower_bound=lower, upper_bound=upper, efficiency=lower / upper)
