"""Global bounds: on the fit from below, and on the distance from above."""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from pyomo.core import value

from tdopt.criteria.fits import LocalFits, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.errors import InputError, SolverError
from tdopt.numerics.arrays import Array
from tdopt.numerics.least_squares import scaled_inverse
from tdopt.results.findings import Proof
from tdopt.roles.selection import needs_of, suited
from tdopt.search.state import Search
from tdopt.solvers.outcome import Outcome
from tdopt.solvers.solver import choose
from tdopt.subproblems.factors import read_point
from tdopt.subproblems.fit import build_fit, build_projected_fit
from tdopt.subproblems.point import build_point

#: The relative gap asked of a global solver.
GAP = 2e-5
#: Both bounds are widened by this share, for the solvers' tolerances and for rounding.
MARGIN = 1e-6
_FITS_A_SECOND = 200


class Unproved(Exception):
    """The argument says why there is no proof."""


class Refuted(Exception):
    """A global solver has found a better fit or a higher point, which the search now holds."""


@dataclass
class Prover:
    """Proves the bounds of ``search``. ``seconds`` is what is left of the budget."""

    search: Search
    seconds: float

    def prove(self) -> Proof:
        """The proof. Raises Unproved or Refuted."""
        search, criterion = self.search, self.search.criterion
        self._check_provable()
        self._deadline = perf_counter() + min(self.seconds, search.context.clock.remaining)
        try:
            upper, upper_by = self._upper()
            lowers, lower_by = np.zeros(len(criterion.problem.comparisons)), list[str]()
            for number, rival in enumerate(criterion.rivals):
                bounds, name = self._lower(number, rival, search.best.local_fits[number].best())
                lowers += np.bincount(rival.comparison, rival.shares * bounds, len(lowers))
                lower_by += [] if name in lower_by else [name]
        finally:
            self.seconds = self._deadline - perf_counter()
        lowers *= 1 - MARGIN
        lower, upper = (
            float((criterion.objectives @ lowers).min()),
            max(upper, search.best.value) * (1 + MARGIN),
        )
        if lower / upper < 0.99 * search.best.value / search.upper:
            raise self._out_of_time(f" Its bounds were {lower:.4g} and {upper:.4g}.")
        return Proof(lower, upper, lower / upper, " and ".join(lower_by), upper_by)

    def _check_provable(self) -> None:
        criterion = self.search.criterion
        for model in criterion.models:
            kind = model.evaluator.kind
            if kind == "black box":
                raise Unproved(f"Model '{model.name}' is a black box, which nothing can bound.")
            if kind != "algebraic" and (isinstance(model, Rival) or not criterion.region.finite):
                what = "differential" if model.evaluator.mesh else "implicit"
                raise Unproved(f"Model '{model.name}' has {what} equations, too hard for a global solver.")
        if sum(each.size for each in criterion.rivals) > _FITS_A_SECOND * self.seconds and not (
            criterion.region.finite and all(each.convex for each in criterion.rivals)
        ):
            raise self._out_of_time()

    def _upper(self) -> tuple[float, str]:
        search = self.search
        if search.region.finite:
            return float(
                search.criterion.sensitivity(search.region.points, search.mixture).max()
            ), "enumeration"
        start = search.best.points[search.criterion.sensitivity(search.best.points, search.mixture).argmax()]
        model = build_point(search.criterion, search.mixture, start, search.upper)
        outcome, name = self._solve(model)
        if outcome.objective is not None and (point := read_point(model, search.region)) is not None:
            height = float(search.criterion.sensitivity(point[None], search.mixture)[0])
            if height > search.upper + 0.5 * search.slack:
                search.correct_upper(point[None], height)
                raise Refuted
        return max(self._bound(outcome, name), 1.0) * search.upper, name

    def _lower(self, number: int, rival: Rival, best: LocalFits) -> tuple[Array, str]:
        search, fit = self.search, self.search.best
        targets = rival.targets(fit.points)
        if rival.convex:
            return _convex_bounds(rival, fit.points, fit.weights, targets, best), "convexity"
        bounds, name = np.zeros(rival.size), "convexity"
        for row in np.flatnonzero(best.values > search.floors[rival.comparison]):
            scale = best.values[row]
            task = (
                search.criterion.problem,
                rival,
                fit.points,
                fit.weights,
                targets[row],
                best.thetas[row],
                scale,
            )
            if (projected := build_projected_fit(*task)) is not None:
                outcome, name = self._solve(projected)
                if outcome.bound is not None and (outcome.objective or 0) >= 1 - 1e-7:
                    bounds[row] = np.clip(outcome.bound, 0, 1) * scale
                    continue
            model = build_fit(*task)
            outcome, name = self._solve(model)
            if outcome.objective is not None and outcome.objective < 1 - 1e-7:
                found = np.array([[value(each) for each in model.parameters.values()]])
                found_fits = [
                    RivalMixture(each.rows[:0], each.thetas[:0], each.values[:0]) for each in fit.local_fits
                ]
                found_fits[number] = RivalMixture(np.array([row]), found, np.ones(1))
                search.refit([tuple(found_fits)], "warm")
                if search.best.value < fit.value - 0.5 * search.slack:
                    raise Refuted
            bounds[row] = np.clip(self._bound(outcome, name), 0, 1) * scale
        return bounds, name

    def _solve(self, model: Any) -> tuple[Outcome, str]:
        """Try the profile's solvers in order, until one does not fail on the model."""
        context, needs, tried = self.search.context, needs_of(self.search.criterion, [model]), None
        choices = tuple(each for each in context.profile.roles.get("proof", ()) if not each.backend.direct)
        while tried is None or (choices and tried[0].termination == "failed"):
            if (seconds := self._deadline - perf_counter()) <= 0:
                raise self._out_of_time()
            try:
                solver = choose(replace(context.profile, roles={"proof": choices}), "proof", needs)
            except (InputError, SolverError) as error:
                if tried:
                    break
                raise Unproved(str(error)[0].upper() + str(error)[1:]) from error
            with context.clock.solving("proof", solver):
                tried = solver.solve(suited(model, solver), time_limit=seconds, gap=GAP), solver.name
            choices = choices[choices.index(solver.choice) + 1 :]
        assert tried is not None
        return tried

    def _bound(self, outcome: Outcome, name: str) -> float:
        if outcome.bound is not None:
            return outcome.bound
        if outcome.termination == "time_limit":
            raise self._out_of_time()
        raise Unproved(f"The solver {name} gave no bound: {outcome.message}.")

    def _out_of_time(self, detail: str = "") -> Unproved:
        budget = self.search.settings.proof_time
        return Unproved(
            f"The proof needs more than its {budget:g} s.{detail} Raise the proof time to try longer."
        )


def _convex_bounds(rival: Rival, points: Array, weights: Array, targets: Array, best: LocalFits) -> Array:
    """Linear least squares lies above its tangent plane, and above its minimum without bounds."""
    if not len(rival.low):
        return best.values
    r, slopes = rival.linearised(points, targets, best.thetas)
    root = np.sqrt(weights)[:, None]
    r = (r * root).reshape(rival.size, -1)
    slopes = (slopes * root[..., None]).reshape(*r.shape, -1)
    gradient, sums = 2 * (r[:, None] @ slopes)[:, 0], (r**2).sum(axis=1)
    descent = np.minimum(gradient * (rival.low - best.thetas), gradient * (rival.high - best.thetas))
    rest = r - (slopes @ (scaled_inverse(slopes) @ r[..., None]))[..., 0]
    return np.minimum(np.maximum(sums + descent.sum(axis=1), (rest**2).sum(axis=1)), best.values)
