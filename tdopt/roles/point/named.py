"""Peaks climbed by a named solver."""

from time import monotonic

import numpy as np

from tdopt.criteria.derivatives import expand
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.errors import SolverError
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import Clock
from tdopt.roles.selection import suited
from tdopt.solvers.solver import Solver
from tdopt.subproblems.factors import read_point
from tdopt.subproblems.point import build_point


class NamedPeaks:
    """The point subproblem on a solver that takes Pyomo models, to a relative ``tolerance``."""

    def __init__(self, criterion: Criterion, solver: Solver, clock: Clock, tolerance: float) -> None:
        self.criterion, self.solver, self._clock, self._tolerance = criterion, solver, clock, tolerance

    def climb(
        self, mixture: Mixture, points: Array, heights: Array, thorough: bool = False
    ) -> tuple[Array, Array]:
        """A global solver runs once, from the best start. A local one runs from each, levels held."""
        region, is_global = self.criterion.region, self.solver.backend.is_global
        points, heights, failures = points.copy(), heights.copy(), []
        chosen = np.flatnonzero((heights > 0) & (heights[0] < np.inf))[: 1 if is_global else None]
        has_states = any(model.evaluator.kind != "algebraic" for model in self.criterion.models)
        is_boxed = len(region.moving) > 0 and not region.constrained
        deadline = monotonic() + self._clock.allowance
        for k in chosen:
            self._clock.check()
            if (seconds := deadline - monotonic()) <= 0:
                break
            found: Array | None
            if has_states and is_boxed and self.solver.takes_functions:
                found = self._without_states(mixture, points[k], heights[0], seconds)
            else:
                model = build_point(self.criterion, mixture, points[k], heights[0], hold_levels=not is_global)
                outcome = self.solver.solve(
                    suited(model, self.solver), time_limit=deadline - monotonic(), gap=1000 * self._tolerance
                )
                if outcome.termination in ("failed", "infeasible", "unbounded"):
                    failures.append(outcome.message)
                found = None if outcome.objective is None else read_point(model, region)
            if found is not None:
                height = self.criterion.sensitivity(found[None], mixture)[0]
                if height > heights[k]:
                    points[k], heights[k] = found, height
        if failures and len(failures) == len(chosen):
            raise SolverError(f"{self.solver.name} failed to find a design point: {failures[0]}")
        return points, heights

    def _without_states(self, mixture: Mixture, start: Array, scale: float, seconds: float) -> Array:
        """The solver sees the ranges alone: writing out the states costs far more than the solve."""
        region, axes = self.criterion.region, self.criterion.region.moving

        def placed(unit: Array) -> Array:
            point = start.copy()
            point[axes] = region.low[axes] + unit * region.width[axes]
            return point.clip(region.low, region.high)

        def expansion(unit: Array) -> list[Array]:
            parts = []
            for rival, rows, thetas, coefficients in self.criterion.terms(mixture):
                own = expand(rival, region, placed(unit)[None], rows, thetas)
                parts.append([np.tensordot(coefficients, each, 1)[0] for each in (own.d, own.x, own.xx)])
            return [-np.sum(part, axis=0) / scale for part in zip(*parts, strict=True)]

        return placed(self.solver.minimise(expansion, ((start - region.low) / region.width)[axes], seconds))
