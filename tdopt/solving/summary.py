"""A finished search in the user's terms."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from tdopt.criteria.fits import LocalFits, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.problem.design import Design
from tdopt.results.curves import sample_curves
from tdopt.results.findings import BestFit, ComparisonValue, SolverUse
from tdopt.results.result import Result
from tdopt.search.settings import Settings
from tdopt.search.state import Search, Solution
from tdopt.solvers.capabilities import ROLES

#: A pair is poorly separated if it needs this many times the runs of the best separated one.
_POOR = 20


def summarise(solution: Solution, optima: Array | None) -> Result:
    """The result. ``optima`` are the comparisons' own, for maximin."""
    search = solution.search
    criterion, best, clock = search.criterion, search.best, search.context.clock
    problem, upper = criterion.problem, max(search.upper, best.value)
    order = [k for k in np.lexsort(best.points.T[::-1]) if best.weights[k] > 0]
    fits, comparisons = tuple(_fits(search)), tuple(_comparisons(search, optima))
    curves = sample_curves(criterion, best, search.mixture)
    model_calls = _model_calls(search)
    result = Result(
        status=solution.status,
        method=search.settings.method,
        value=best.value,
        upper_bound=upper,
        efficiency=best.value / upper if upper > 0 else 0.0,
        proof=solution.proof,
        proof_reason=solution.proof_reason,
        sampled=_sampled(solution),
        design=Design(dict(zip(problem.space.names, best.points[order].T, strict=True)), best.weights[order]),
        fits=fits,
        comparisons=comparisons,
        solvers={
            role: SolverUse(solver.name, solver.version, clock.calls[role], clock.seconds[role])
            for role in ROLES
            if (solver := clock.solvers.get(role))
        },
        iterations=search.iteration,
        seconds=0.0,
        warnings=tuple(
            dict.fromkeys(
                [
                    *best.doubts,
                    *search.context.warnings,
                    *_advice(solution),
                    *_warnings(search, fits, comparisons, model_calls),
                ]
            )
        ),
        name=problem.name,
        profile=search.context.profile.name,
        criterion=problem.criterion,
        combine=problem.combine,
        history=tuple(search.history),
        meshes={
            m.name: m.evaluator.mesh | {"checked": solution.mesh_checked}
            for m in criterion.models
            if m.evaluator.mesh
        },
        model_calls=model_calls,
        curves=curves,
    )
    return replace(result, seconds=clock.elapsed)


def _fits(search: Search) -> Iterator[BestFit]:
    criterion, listed = search.criterion, []
    for rival, local_fits, mixed in zip(
        criterion.rivals, search.best.local_fits, search.mixture.by_rival, strict=True
    ):
        shares, names = _tie_shares(search, rival, local_fits, mixed), rival.evaluator.free
        width = np.minimum(
            rival.high - rival.low, np.abs(local_fits.thetas) + 1e-3 * (rival.high - rival.low)
        )
        at_bounds = np.minimum(local_fits.thetas - rival.low, rival.high - local_fits.thetas) <= 1e-6 * width
        for k in np.flatnonzero(shares):
            row = local_fits.rows[k]
            reference = rival.references[rival.comparison[row]]
            fit = BestFit(
                reference.name,
                rival.name,
                dict(zip(names, local_fits.thetas[k].tolist(), strict=True)),
                float(shares[k]),
                tuple(name for name, held in zip(names, at_bounds[k], strict=True) if held),
                None if reference.prior is None else int(rival.prior_row[row]),
            )
            listed.append(((rival.comparison[row], row, -shares[k]), fit))
    return (fit for _, fit in sorted(listed, key=lambda entry: entry[0]))


def _tie_shares(search: Search, rival: Rival, local_fits: LocalFits, mixed: RivalMixture) -> Array:
    """Each vector of the mixture gives its share to the fit that it resembles, among those that tie."""
    shares, points = np.zeros(len(local_fits.rows)), search.best.points
    excess = np.nan_to_num(local_fits.values / local_fits.best().values[local_fits.rows] - 1)
    ties = excess <= 0.02
    for row in np.flatnonzero(np.bincount(local_fits.rows, ties) > 1):
        tied, own = np.flatnonzero(ties & (local_fits.rows == row)), mixed.take(mixed.rows == row)
        these, those = (rival.means(points, each)[0] for each in (own.thetas, local_fits.thetas[tied]))
        gaps = rival.residuals.distances(points, these[:, None], those) @ search.best.weights
        np.add.at(shares, tied[gaps.argmin(axis=1)], own.shares)
    # A fit with a small share can lag by the gap divided by that share, and still count in the bound.
    shares[shares < np.maximum(excess, 1e-6)] = 0
    sums = np.bincount(local_fits.rows, shares)[local_fits.rows]
    return np.where(sums > 0, shares / sums, local_fits.leading)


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
    size = len(search.finder.sample(thorough=solution.confirmed))
    where = (
        f"all {size:,} points"
        if search.region.finite
        else f"{size:,} points of the space, climbing the highest"
    )
    if all(rival.convex for rival in search.criterion.rivals):
        return f"The fits are linear and so exact. The distance was evaluated at {where}."
    starts = search.fitter.most_starts
    return f"Each fit was tried from up to {starts} starts, and the distance evaluated at {where}."


def _advice(solution: Solution) -> Iterator[str]:
    method = solution.search.settings.method
    fitter = solution.search.context.solvers["fit"].name
    if solution.status == "time_limit" and fitter != "levenberg":
        yield f"Any fit that {fitter} had no time for was finished by levenberg."
    if solution.status in ("stalled", "iteration_limit") and method != Settings.method:
        yield f"The method '{method}' has not reached the tolerance. The method '{Settings.method}' may."


def _warnings(
    search: Search,
    fits: tuple[BestFit, ...],
    comparisons: tuple[ComparisonValue, ...],
    calls: dict[str, dict[str, int]],
) -> Iterator[str]:
    models = search.criterion.problem.models
    totals, held = Counter(fit.rival for fit in fits), Counter[tuple[str, str, float]]()
    for fit in fits:
        for name in fit.at_bounds:
            nearest = min(models[fit.rival].bounds[name], key=lambda bound: abs(bound - fit.parameters[name]))
            held[fit.rival, name, nearest] += 1
    for (model, name, bound), count in held.items():
        often = f" in {count:,} of {totals[model]:,} fits" if totals[model] > 1 else ""
        yield (
            f"The fitted parameter '{name}' of model '{model}' sits on its bound {bound:g}{often}. "
            "The design depends on that bound: widen it if the parameter could lie beyond."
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
