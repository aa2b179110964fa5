"""Running a method until its answer survives every check."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from tdopt.errors import InputError
from tdopt.methods.auto import auto
from tdopt.methods.blankenship_falk import blankenship_falk
from tdopt.methods.dette import dette
from tdopt.methods.disc_md import disc_md
from tdopt.methods.mesh_check import mesh_error, refine
from tdopt.methods.proof import Prover, Refuted, Unproved
from tdopt.methods.result import Proof, Status
from tdopt.methods.search import Run, Search
from tdopt.methods.tidy import merged, tidy
from tdopt.methods.two_adapt_md import two_adapt_md
from tdopt.methods.vdm import vdm
from tdopt.numerics.criterion import Criterion
from tdopt.numerics.matching import matched
from tdopt.problem.checks import Array, describe
from tdopt.solvers.roles.ledger import LimitReached

METHODS: dict[str, Callable[[Search], None]] = {
    "auto": auto,
    "2-adapt-md": two_adapt_md,
    "disc-md": disc_md,
    "vdm": vdm,
    "dette": dette,
    "blankenship-falk": blankenship_falk,
}
_REFINEMENTS = 6


@dataclass
class Solution:
    """A finished search. ``mesh_checked`` says that a finer mesh left its value as it was."""

    search: Search
    status: Status = "converged"
    proof: Proof | None = None
    proof_reason: str | None = "No proof was asked for."
    mesh_checked: bool = False
    confirmed: bool = False


def solve(run: Run, criterion: Criterion, proof_seconds: float) -> Solution:
    """The best design for ``criterion``. A limit or Ctrl-C ends it with the best so far."""
    run.ledger.armed = False
    solution = Solution(_begun(run, criterion))
    search = solution.search
    try:
        run.ledger.armed = True
        _converge(solution, Prover(search, proof_seconds))
    except (LimitReached, KeyboardInterrupt) as stop:
        if run.settings.proof:
            solution.proof_reason = "The run stopped before a proof."
        if not solution.confirmed or isinstance(stop, KeyboardInterrupt):
            solution.status = stop.args[0] if isinstance(stop, LimitReached) else "interrupted"
            run.ledger.armed = False
            with suppress(KeyboardInterrupt):
                _wind_up(solution)
    run.ledger.armed = False
    search.record()
    return solution


def _begun(run: Run, criterion: Criterion) -> Search:
    """The search at its starting design."""
    problem, region = criterion.problem, criterion.region
    size = max(len(rivalry.low) for rivalry in criterion.rivalries) + 2
    if run.settings.method == "auto":
        size = (size + len(region.low)) * (4 if criterion.cost < 100 else 2)
    points = region.sample(size)
    weights = np.full(len(points), 1 / len(points))
    if problem.start is not None:
        points, weights = problem.start.arrays(problem.space)
        points = points.clip(region.low, region.high)
        allowed = region.contains(points)
        if problem.space.candidates is not None:
            allowed &= [(point == region.points).all(axis=1).any() for point in points]
        for point in points[~allowed]:
            place = describe(problem.space.point(point))
            raise problem.error(
                f"the starting design has a point that the space does not allow: {place}.", "start"
            )
        points, weights = merged(region, points, weights, 0.0)
    return Search(run, criterion, points, weights)


def _converge(solution: Solution, prover: Prover) -> None:
    search, refinements = solution.search, 0
    while True:
        solution.confirmed = False
        METHODS[search.settings.method](search)
        if not search.vanishes:
            tidy(search)
        search.confirm()
        if search.vanishes:
            _refuse_exact_match(search)
        if search.gap > search.slack:
            continue
        error = mesh_error(search)
        solution.mesh_checked = error is not None and error <= 1
        if error is not None and error > 1:
            if refinements < _REFINEMENTS and refine(search, refinements):
                refinements += 1
                continue
            search.run.warnings.append(
                f"The mesh could not be made fine enough: halving it still moves the distance by {error:.2g} "
                "times what the tolerance allows."
            )
            solution.status = "stalled"
        solution.confirmed = True
        if _proved_or_not(solution, prover):
            return


def _proved_or_not(solution: Solution, prover: Prover) -> bool:
    """Try the proof. False if it has refuted the answer, so that the search must go on."""
    if not solution.search.settings.proof:
        return True
    try:
        solution.proof, solution.proof_reason = prover.prove(), None
    except Unproved as reason:
        solution.proof_reason = str(reason)
    except Refuted:
        return False
    return True


def _wind_up(solution: Solution) -> None:
    """Tidy and check an unfinished answer, unless that would overrun a time limit or keep a user waiting."""
    search, solvers = solution.search, solution.search.run.solvers
    hurried = solution.status in ("time_limit", "interrupted")
    quick = (
        search.criterion.cost < 100 and solvers["fit"].name == "levenberg" and solvers["point"].backend.direct
    )
    if (quick and len(search.best.weights) <= 100) or not hurried:
        tidy(search)
        search.confirm()
        solution.confirmed = True
    if not hurried:
        error = mesh_error(search)
        solution.mesh_checked = error is not None and error <= 1
        if search.gap <= search.slack and (error is None or error <= 1):
            solution.status = "converged"


def _refuse_exact_match(search: Search) -> None:
    """No design has a value above noise. Say so, with the parameters that match."""
    criterion, problem = search.criterion, search.criterion.problem
    points = search.region.sample(64)
    points = np.concatenate([points, search.best.points])
    fit = search.fitter.fit(points, np.full(len(points), 1 / len(points)), [search.mixture.blends], "warm")
    counts: Array = matched(criterion, fit, points) & (criterion.objectives.max(axis=0) > 0)
    for rivalry, branches in zip(criterion.rivalries, fit.branches, strict=True):
        for row in np.flatnonzero(counts[rivalry.comparison]):
            comparison = problem.comparisons[rivalry.comparison[row]]
            values = describe(dict(zip(rivalry.evaluator.free, branches.best().thetas[row], strict=True)))
            raise _exact_match(
                search, comparison.reference, comparison.rival, f" (with {values})" if values else ""
            )


def _exact_match(search: Search, reference: str, rival: str, detail: str) -> InputError:
    return search.criterion.problem.error(
        f"the rival '{rival}' can match the reference '{reference}' exactly{detail}, so no experiment "
        "tells them apart. Swap the roles, so that the richer model is the reference, or narrow the bounds.",
        "models",
        rival,
    )
