"""From a problem to its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from tdopt.errors import InputError
from tdopt.methods.result import Proof, Result, Step
from tdopt.methods.search import Run
from tdopt.methods.settings import Settings
from tdopt.methods.solution import Solution, solve
from tdopt.methods.summary import summarise
from tdopt.numerics.criterion import Criterion
from tdopt.numerics.preparing import prepared
from tdopt.numerics.workers import Workers
from tdopt.problem.checks import Array
from tdopt.problem.problem import Problem
from tdopt.solvers.profile import Profile
from tdopt.solvers.roles.ledger import Ledger
from tdopt.solvers.roles.needs import solver_for

_MOST_FITS_IN_FULL = 30


def run(
    problem: Problem,
    profile: Profile,
    settings: Settings,
    workers: Workers | None = None,
    progress: Callable[[Step], None] | None = None,
) -> Result:
    """Solve ``problem``. Ctrl-C or a limit gives the best design so far."""
    ledger = Ledger(settings.time_limit)
    # The matrices here are small: threads in the linear algebra would only spin.
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        criterion = prepared(problem, workers)
        _check_method(criterion, settings.method)
        solvers = {
            role: solver_for(criterion, profile, role, quadratic=settings.method == "dette")
            for role in _roles(criterion, settings.method)
        }
        if settings.method == "blankenship-falk" and criterion.region.finite:
            settings = replace(settings, regulariser=0.0)
        shared = Run(settings, profile, solvers, ledger, progress)
        if problem.combine == "maximin":
            return summarise(*_maximin(shared, criterion))
        return summarise(solve(shared, criterion, settings.proof_time), None)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _roles(criterion: Criterion, method: str) -> list[str]:
    if method != "blankenship-falk":
        return ["weights", "fit", "point"]
    return ["fit", "point", "full", *([] if criterion.region.finite else ["weights"])]


def _check_method(criterion: Criterion, method: str) -> None:
    """Refuse a method that cannot handle the problem, and name one that can."""
    problem, finite, reason = criterion.problem, criterion.region.finite, None
    if method == "disc-md" and not finite:
        reason = "needs a finite space: levels for every factor, or a list of candidates"
    elif method in ("vdm", "dette") and problem.combine == "maximin":
        reason = "follows one smooth criterion, and maximin is not smooth"
    elif method == "blankenship-falk" and not finite:
        if any(model.evaluator.kind == "black box" for model in criterion.models):
            reason = "needs Pyomo models to move points, and a black box has none"
        elif (fits := sum(rivalry.size for rivalry in criterion.rivalries)) > _MOST_FITS_IN_FULL:
            reason = (
                f"puts every fit into one model, and {fits:,} are above its limit of {_MOST_FITS_IN_FULL}"
            )
    if reason:
        raise InputError(
            f"the method '{method}' {reason}. The methods 'auto' and '2-adapt-md' can solve this."
        )


def _maximin(shared: Run, criterion: Criterion) -> tuple[Solution, Array]:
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
        parts.append(solve(replace(shared, settings=own, progress=None), criterion.alone(index), seconds))
    optima = np.array([max(part.search.upper, part.search.best.value) for part in parts])
    unfinished = [part.status for part in parts if part.status != "converged"]
    if "interrupted" in unfinished:
        shared = replace(shared, settings=replace(settings, max_iterations=1, proof=False))
    solution = solve(shared, criterion.against(optima), seconds)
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
