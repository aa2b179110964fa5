"""Running a method until its answer survives every check."""

from contextlib import suppress

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.matching import matched
from tdopt.errors import InputError
from tdopt.numerics import effort
from tdopt.numerics.arrays import Array
from tdopt.proofs.prover import Prover, Refuted, Unproved
from tdopt.roles.clock import LimitReached
from tdopt.search.certificate import simplify_mixture
from tdopt.search.mesh_check import mesh_error, refine
from tdopt.search.simplify import merged, tidy
from tdopt.search.state import Context, Search, Solution
from tdopt.search.undefined import refuse_undefined_rival

#: Each refinement aims thirty times finer, so this many reach the limits of floating point.
_REFINEMENTS = 6
#: The share of the clock's grace for checking a stopped run. The rest is for drawing its curves.
_WINDING_UP = 0.7
#: Tidying tries many fits, which a stopped run has time for only on a design up to this size.
_QUICKLY_TIDIED = 100


def converge(context: Context, criterion: Criterion, proof_seconds: float) -> Solution:
    """The best design for ``criterion``. A limit or Ctrl-C ends it with the best so far."""
    solution, clock = Solution(_begun(context, criterion)), context.clock
    search = solution.search
    try:
        with clock.enforced():
            _iterate_and_check(solution, Prover(search, proof_seconds))
    except (LimitReached, KeyboardInterrupt) as stop:
        if context.settings.proof:
            solution.proof_reason = "The run stopped before a proof."
        if not solution.confirmed or isinstance(stop, KeyboardInterrupt):
            solution.status = stop.args[0] if isinstance(stop, LimitReached) else "interrupted"
            with suppress(LimitReached, KeyboardInterrupt), clock.enforced(_WINDING_UP * clock.grace):
                _wind_up(solution)
    search.record()
    return solution


def _begun(context: Context, criterion: Criterion) -> Search:
    """The search at its starting design."""
    problem, region = criterion.problem, criterion.region
    size = max(len(rival.low) for rival in criterion.rivals) + 2
    if context.method.starts_wide:
        size = effort.starting_points(criterion.cost, size + len(region.low))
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
    return Search(context, criterion, points, weights)


def _iterate_and_check(solution: Solution, prover: Prover) -> None:
    search, refinements, is_remeshed = solution.search, 0, False
    while True:
        solution.confirmed = solution.mesh_checked = False
        if not (is_remeshed and search.closed):
            search.context.method.iterate(search)
        _simplify(search)
        # The mesh comes first, since a finer one would call for the global search again.
        error = None if search.vanishes else mesh_error(search)
        is_coarse = error is not None and error > 1
        if is_remeshed := is_coarse and refinements < _REFINEMENTS and refine(search, refinements):
            refinements += 1
            continue
        search.confirm()
        if search.vanishes:
            _refuse_exact_match(search)
        if search.best.doubts:
            solution.status, solution.confirmed = "stalled", True
            if search.settings.proof:
                solution.proof_reason = "The search for fits has not settled."
            return
        if search.gap > search.slack:
            continue
        solution.mesh_checked = error is not None and error <= 1
        if error and is_coarse:
            search.context.warnings.append(
                f"The mesh could not be made fine enough: halving it still moves the distance by {error:.2g} "
                "times what the tolerance allows."
            )
            solution.status = "stalled"
        solution.confirmed = True
        if _proved_or_not(solution, prover):
            return


def _simplify(search: Search) -> None:
    """Make the design and the mixture as small as they can be, before they are checked."""
    if not search.vanishes:
        tidy(search)
        refuse_undefined_rival(search)
        simplify_mixture(search)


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
    search, solvers = solution.search, solution.search.context.solvers
    hurried = solution.status in ("time_limit", "interrupted")
    on_arrays = solvers["fit"].backend.batched and solvers["point"].backend.direct
    if hurried and not (on_arrays and search.criterion.cost < effort.COSTLY_POINT):
        return
    if not hurried or len(search.best.weights) <= _QUICKLY_TIDIED:
        _simplify(search)
    search.confirm()
    solution.confirmed = True
    if not hurried:
        error = mesh_error(search)
        solution.mesh_checked = error is not None and error <= 1
        if search.gap <= search.slack and (error is None or error <= 1) and not search.best.doubts:
            if search.vanishes:
                _refuse_exact_match(search)
            solution.status = "converged"


def _refuse_exact_match(search: Search) -> None:
    """No design has a value above noise. Say so, with the parameters that match."""
    criterion, problem = search.criterion, search.criterion.problem
    points = search.region.sample(64)
    points = np.concatenate([points, search.best.points])
    fit = search.fitter.fit(points, np.full(len(points), 1 / len(points)), [search.mixture.by_rival], "warm")
    counts: Array = matched(criterion, fit, points) & (criterion.objectives.max(axis=0) > 0)
    for rival, local_fits in zip(criterion.rivals, fit.local_fits, strict=True):
        for row in np.flatnonzero(counts[rival.comparison]):
            comparison = problem.comparisons[rival.comparison[row]]
            values = describe(dict(zip(rival.evaluator.free, local_fits.best().thetas[row], strict=True)))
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
