"""Peaks on a named solver, from starts that the search on arrays has screened."""

from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective, maximize, quicksum

from tdopt.criteria.derivatives import expand
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import Clock
from tdopt.roles.point.peaks import climb, distinct
from tdopt.roles.selection import PROVISIONAL, suited
from tdopt.solvers.copies import Copies
from tdopt.solvers.outcome import FAILURES
from tdopt.solvers.solver import Solver
from tdopt.solvers.tally import open_tally
from tdopt.subproblems.factors import add_point, read_point
from tdopt.subproblems.point import build_point

#: A local solver's starts are climbed until a step promises less than this share.
_ROUGH = 1e-3
#: Of such starts within this share of each range, the solver gets only the highest.
_SAME_HILL = 0.02
#: A global solver's last gap, as a multiple of the tolerance on a height: about the run's own tolerance.
_FINAL_GAP = 1000
#: Writing out states, or more squares than this for all starts together, takes far longer than the solve.
_MOST_SQUARES = 24
#: A solver that must have them written out then gets only this many of the highest starts.
_FEW_STARTS = 3


class NamedPeaks:
    """The point subproblem on a solver that takes Pyomo models, to a relative ``tolerance``.

    ``screening`` is the tolerance to which its starts should be climbed first. A peak that is too low would
    understate the bound, so the solver's answers are checked, and if need be finished, on arrays.
    """

    def __init__(self, criterion: Criterion, solver: Solver, clock: Clock, tolerance: float) -> None:
        self.criterion, self.solver, self._clock, self._tolerance = criterion, solver, clock, tolerance
        is_local = not (solver.backend.direct or solver.backend.is_global)
        self.screening = max(tolerance, _ROUGH) if is_local else tolerance

    def climb(
        self, mixture: Mixture, points: Array, heights: Array, thorough: bool = False
    ) -> tuple[Array, Array]:
        """The peaks that these starts lead to. They must come in order, the highest first."""
        if not 0 < heights[0] < np.inf:
            return points, heights
        if self.solver.backend.is_global:
            return self._globally(mixture, points, heights, thorough)
        leaders = np.unique(distinct(self.criterion.region, points, _SAME_HILL))
        points, heights, chosen = points.copy(), heights.copy(), leaders[heights[leaders] > 0]
        found = self._locally(mixture, points[chosen], heights[chosen])
        reached = self.criterion.sensitivity(found, mixture)
        better = reached > heights[chosen]
        points[chosen[better]], heights[chosen[better]] = found[better], reached[better]
        return self._polished(mixture, points, heights)

    def _globally(
        self, mixture: Mixture, points: Array, heights: Array, thorough: bool
    ) -> tuple[Array, Array]:
        """One solve, with the highest peak as its incumbent. A higher one joins the others."""
        model = build_point(self.criterion, mixture, points[0], heights[0])
        limits = {"gap": _FINAL_GAP * self._tolerance} if thorough else PROVISIONAL
        found = self._solved(suited(model, self.solver), [model], points[:1], limits)
        reached = self.criterion.sensitivity(found, mixture)
        if not reached[0] > heights[0] * (1 + self._tolerance):
            return points, heights
        found, reached = self._polished(mixture, found, reached)
        return np.concatenate([found, points]), np.concatenate([reached, heights])

    def _locally(self, mixture: Mixture, starts: Array, heights: Array) -> Array:
        """One solve for all starts, each with its levels held. It maximises the sum of their heights."""
        criterion = self.criterion
        has_states = any(model.evaluator.kind != "algebraic" for model in criterion.models)
        squares = criterion.residuals.size * sum(len(rows) for _, rows, *_ in criterion.terms(mixture))
        is_large = has_states or len(starts) * squares > _MOST_SQUARES
        if is_large and self.solver.takes_copies and len(criterion.region.moving):
            return self._compiled(mixture, starts, heights)
        whole, parts = ConcreteModel("points"), []
        count = _FEW_STARTS if is_large else len(starts)
        for start, height in zip(starts[:count], heights[:count], strict=True):
            self._clock.check()
            parts.append(build_point(self.criterion, mixture, start, height, hold_levels=True))
            parts[-1].objective.deactivate()
            whole.add_component(f"point_{len(parts)}", parts[-1])
        whole.objective = Objective(expr=quicksum(part.objective.expr for part in parts), sense=maximize)
        return np.concatenate([self._solved(whole, parts, starts[:count], {}), starts[count:]])

    def _solved(self, model: Any, parts: list[Any], starts: Array, limits: dict[str, Any]) -> Array:
        """The point in each part of ``model`` after a solve, or its start if there is none."""
        outcome = self.solver.solve(model, time_limit=self._clock.allowance, warm=True, **limits)
        open_tally().note(outcome.message if outcome.termination in FAILURES else None)
        if outcome.objective is None:
            return starts
        found = (read_point(part, self.criterion.region) for part in parts)
        return np.array(
            [start if point is None else point for start, point in zip(starts, found, strict=True)]
        )

    def _compiled(self, mixture: Mixture, starts: Array, heights: Array) -> Array:
        """The solver works on the compiled models, and sees only the ranges, scaled to [0, 1]."""
        region, axes = self.criterion.region, self.criterion.region.moving

        def placed(units: Array) -> Array:
            points = starts.copy()
            points[:, axes] = region.low[axes] + units * region.width[axes]
            return points.clip(region.low, region.high)

        def expansion(units: Array) -> tuple[Array, Array, Array]:
            parts = []
            for rival, rows, thetas, coefficients in self.criterion.terms(mixture):
                own = expand(rival, region, placed(units), rows, thetas)
                parts.append([np.tensordot(coefficients, each, 1) for each in (own.d, own.x, own.xx)])
            d, x, xx = (-np.sum(part, axis=0) for part in zip(*parts, strict=True))
            return d / heights, x / heights[:, None], xx / heights[:, None, None]

        units = ((starts - region.low) / region.width)[:, axes]
        blocks = [ConcreteModel() for _ in starts] if region.constrained else []
        for block, start in zip(blocks, starts, strict=False):
            add_point(block, region, start, hold_levels=True)
        copies = Copies(
            units,
            np.zeros(units.shape),
            np.ones(units.shape),
            constraints=[row for block in blocks for row in block.region.values()],
            variables=[unit for block in blocks for unit in block.unit.values()],
        )
        found, failure = self.solver.minimise(expansion, copies, warm=True)
        open_tally().note(failure)
        points = region.projected(placed(found))
        return np.where(region.contains(points)[:, None], points, starts)

    def _polished(self, mixture: Mixture, points: Array, heights: Array) -> tuple[Array, Array]:
        if self.criterion.region.finite:
            return points, heights
        return climb(self.criterion, mixture, points, heights, self._tolerance)
