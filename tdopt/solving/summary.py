"""A finished search in the user's terms."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from typing import Any, Literal

import numpy as np

from tdopt.criteria.detection import before_jumps, below_limit
from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import deadline
from tdopt.problem.design import Design
from tdopt.problem.problem import Problem
from tdopt.results.curves import sample_curves
from tdopt.results.findings import ComparisonValue, SolverUse
from tdopt.results.layout import layout_of
from tdopt.results.result import Result
from tdopt.roles.clock import Clock, LimitReached
from tdopt.search.settings import Settings
from tdopt.search.state import Search, Solution
from tdopt.solvers.capabilities import ROLES
from tdopt.solvers.profile import Profile
from tdopt.solvers.solver import built_in
from tdopt.solving.listed_fits import bound_warnings, listed_fits

#: A pair is poorly separated if it needs this many times the runs of the best separated one.
_POOR = 20


def summarise(solution: Solution, optima: Array | None) -> Result:
    """The result. ``optima`` are the comparisons' own, for maximin."""
    search = solution.search
    criterion, best, clock = search.criterion, search.best, search.context.clock
    problem, upper = criterion.problem, max(search.upper, best.value)
    order = [k for k in np.lexsort([best.weights, *best.points.T[::-1]]) if best.weights[k] > 0]
    points, (fits, best_fits) = best.points[order], listed_fits(search)
    comparisons, curves = tuple(_comparisons(search, optima)), {}
    warnings = [*best.doubts, *search.context.warnings, *_advice(solution)]
    warnings += [*bound_warnings(search, fits + best_fits), *below_limit(criterion, points)]
    warnings += before_jumps(criterion, points)
    with suppress(LimitReached), deadline(clock.remaining + clock.grace):
        curves = sample_curves(criterion, best, search.mixture)
    model_calls = _model_calls(search)
    return Result(
        status=solution.status,
        method=search.settings.method,
        value=best.value,
        upper_bound=upper,
        efficiency=best.value / upper if upper > 0 else 0.0,
        proof=solution.proof,
        proof_reason=solution.proof_reason,
        sampled=_sampled(solution),
        design=Design([problem.space.point(row) for row in points], best.weights[order]),
        fits=fits,
        best_fits=best_fits,
        comparisons=comparisons,
        solvers=dict(_solver_uses(clock)),
        iterations=search.iteration,
        warnings=tuple(dict.fromkeys([*warnings, *_warnings(search, comparisons, model_calls)])),
        name=problem.name,
        profile=search.context.profile.name,
        criterion=problem.criterion,
        combine=problem.combine,
        history=tuple(search.history),
        meshes={
            each.name: mesh | {"checked": solution.mesh_checked and each.evaluator.finer() is not None}
            for each in criterion.models
            if (mesh := each.evaluator.mesh)
        },
        model_calls=model_calls,
        curves=curves,
        layout=layout_of(problem, criterion.residuals.costs(points)),
        seconds=clock.elapsed,
    )


def unstarted(problem: Problem, profile: Profile, settings: Settings, clock: Clock) -> Result:
    """The result of a run whose time was up before its first fit: points spread over the space, unrated."""
    design = problem.start or Design([problem.space.point(row) for row in Region(problem.space).sample(8)])
    return Result(
        status="time_limit",
        method=settings.method,
        value=0.0,
        upper_bound=math.inf,
        efficiency=0.0,
        proof=None,
        proof_reason="The run stopped before a proof.",
        design=design,
        fits=(),
        solvers=dict(_solver_uses(clock)),
        iterations=0,
        seconds=clock.elapsed,
        warnings=(
            "Time was up before the first fit, so this is only a design to start from. Its value is given as "
            "0, since any other may be overstated. Raise the time limit.",
        ),
        name=problem.name,
        profile=profile.name,
        criterion=problem.criterion,
        combine=problem.combine,
    )


def _solver_uses(clock: Clock) -> Iterator[tuple[str, SolverUse]]:
    """The solver of each role that was used, and that of the quadratic programs in second-order steps."""
    for role in (ROLES[0], "step", *ROLES[1:]):
        if calls := clock.calls[role]:
            solver, seconds = clock.solvers.get(role), clock.seconds[role]
            is_own = solver is None or solver.backend.package == "tdopt"
            solving = seconds if is_own else min(clock.tallies[role].solving, seconds)
            name, release = (solver.name, solver.version) if solver else _step_solver()
            yield role, SolverUse(name, release, calls, seconds, seconds - solving, solving)


@cache
def _step_solver() -> tuple[str, str]:
    return "daqp", version("daqp")


def _comparisons(search: Search, optima: Array | None) -> Iterator[ComparisonValue]:
    values = search.best.comparison_values
    for index, comparison in enumerate(search.criterion.problem.comparisons):
        value = float(values[index])
        separation: Literal["good", "poor", "none"] = "good"
        if value <= max(search.floors[index], 1e-12 * values.max()):
            separation = "none"
        elif value * _POOR < values.max():
            separation = "poor"
        optimum = None if optima is None else float(optima[index])
        efficiency = value / optimum if optimum else None
        yield ComparisonValue(
            comparison.reference,
            comparison.rival,
            comparison.weight or 0.0,
            value,
            separation,
            optimum,
            efficiency,
            float(search.mixture.emphasis[index] * optimum) if optimum else None,
        )


def _model_calls(search: Search) -> dict[str, dict[str, int]]:
    counts: dict[str, Any] = {}
    for model in search.criterion.models:
        if model.evaluator.kind == "black box":
            tally = counts.setdefault(model.name, {"calls": 0, "failures": 0})
            tally["calls"] += model.evaluator.calls
            tally["failures"] += model.evaluator.failures
    return counts


def _sampled(solution: Solution) -> str:
    """What stands behind the bounds if no proof does."""
    search = solution.search
    where = f"the distance was evaluated at {search.finder.coverage(thorough=solution.confirmed)}"
    where = where if math.isfinite(search.upper) else "no bound on the distance was found"
    if all(rival.convex for rival in search.criterion.rivals):
        return f"The fits are linear and so exact, and {where}."
    return f"Each fit was tried from up to {search.fitter.most_starts:,} starts, and {where}."


def _advice(solution: Solution) -> Iterator[str]:
    """What to know about a run that has not converged."""
    search, status = solution.search, solution.status
    method, fitter = search.settings.method, search.context.solvers["fit"]
    if status == "time_limit" and not fitter.backend.batched:
        yield f"Any fit that {fitter.name} had no time for was finished by {built_in('fit').name}."
    if status in ("stalled", "iteration_limit") and method != Settings.method:
        yield f"The method '{method}' has not reached the tolerance. The method '{Settings.method}' may."
    is_exact = all(rival.convex and not rival.evaluator.mesh for rival in search.criterion.rivals)
    if status != "converged" and not solution.confirmed and not is_exact:
        yield "The run stopped before its last search for better fits, so its value may be overstated."
    elif status in ("time_limit", "iteration_limit", "interrupted") and not is_exact:
        yield "The run stopped early. Its fits were searched again, but its value may be overstated."
    if status not in ("converged", "interrupted") and not search.best.doubts:
        for name, frequency in search.fitter.frequencies.items():
            low, high = search.criterion.problem.models[name].bounds[frequency]
            yield (
                f"Model '{name}' has a local fit for each cycle of its parameter '{frequency}', which slows "
                f"the search. Narrow its bounds [{low:g}, {high:g}]."
            )


def _warnings(
    search: Search, comparisons: tuple[ComparisonValue, ...], calls: dict[str, dict[str, int]]
) -> Iterator[str]:
    clock = search.context.clock
    for role, solver in clock.solvers.items():
        if (solves := clock.tallies[role]).failures:
            yield (
                f"{solver.name} failed in {solves.failures:,} of {solves.solves:,} solves of the role "
                f"'{role}' ({solves.last_failure}). tdopt's own search stood in for those."
            )
    for rival in search.criterion.rivals:
        if not len(rival.low):
            yield f"The rival '{rival.name}' has no parameter with bounds, so nothing was fitted."
    for each in comparisons if len(comparisons) > 1 else ():
        pair = f"'{each.reference}' from '{each.rival}'"
        if each.separation == "none":
            yield f"The design does not separate {pair}. If the rival is the richer model, swap the roles."
        elif each.separation == "poor":
            times = max(other.value for other in comparisons) / each.value
            yield f"The design separates {pair} poorly: it takes {times:,.0f} times the best pair's runs."
    for name, tally in calls.items():
        if tally["failures"]:
            yield f"Model '{name}' failed in {tally['failures']:,} of {tally['calls']:,} calls."
