"""The role ``point``: where a mixture's distance peaks."""

from time import monotonic

import numpy as np

from tdopt.errors import SolverError
from tdopt.numerics.criterion import Criterion
from tdopt.numerics.curvature import expand
from tdopt.numerics.fits import Mixture
from tdopt.numerics.peaks import climb, distinct, summits
from tdopt.problem.checks import Array
from tdopt.solvers.roles.ledger import Ledger
from tdopt.solvers.roles.needs import suited
from tdopt.solvers.solver import Solver
from tdopt.subproblems.factors import read_point
from tdopt.subproblems.point import build_point

_LINE = 12


class PeakFinder:
    """``leads`` are points that some check has turned up. Every search tries them too."""

    def __init__(self, criterion: Criterion, solver: Solver, ledger: Ledger, tolerance: float = 1e-9) -> None:
        self.criterion, self.solver, self._ledger = criterion, solver, ledger
        self._tolerance = max(tolerance, 1e-14, 10 * criterion.precision)
        self.leads = np.empty((0, len(criterion.region.low)))

    def sample(self, thorough: bool) -> Array:
        """The points that are scanned: all of a finite region, or as many as their cost allows."""
        region = self.criterion.region
        if region.finite:
            return region.points
        size = len(region.low)
        if thorough:
            return region.sample(int(np.clip(20_000 / self.criterion.cost, 256 * size, 4_000 * size)))
        return region.sample(int(np.clip(3_000 / self.criterion.cost, 64 * size, 600 * size)))

    def peaks(
        self, mixture: Mixture, near: Array, thorough: bool = False, rough: bool = False
    ) -> tuple[Array, Array]:
        """Local maxima and their heights, the highest first. The search also starts from ``near``.

        ``rough`` ones are not climbed where the scan is dense.
        """
        criterion, region = self.criterion, self.criterion.region
        with self._ledger.solving("point", self.solver), np.errstate(all="ignore"):
            sample = self.sample(thorough)
            heights = criterion.sensitivity(sample, mixture)
            most = max(len(rivalry.low) for rivalry in criterion.rivalries) + 4 * len(region.low) + 4
            tops = summits(region, sample, heights, most * (3 if thorough and criterion.cost < 100 else 1))
            points, heights = sample[tops], heights[tops]
            if not region.finite:
                known = np.concatenate([near, self.leads])
                known_heights = criterion.sensitivity(known, mixture)
                best = np.argsort(-known_heights, kind="stable")[
                    : 3 * most if criterion.cost < 100 else most // 2
                ]
                points, heights = np.concatenate([points, known[best]]), np.r_[heights, known_heights[best]]
            if not self.solver.backend.direct:
                points, heights = self._by_solver(mixture, *self._ordered(points, heights))
            elif not region.finite:
                if len(region.low) == 1:
                    points, heights = self._ordered(points, heights, 1 / len(sample) if thorough else 1e-6)
                if not (rough and len(region.low) == 1 and len(sample) > 200):
                    points, heights = self._ordered(
                        *climb(criterion, mixture, points, heights, self._tolerance)
                    )
                if len(region.low) > 1 and (thorough or region.levels):
                    points, heights = self._hopped(mixture, points, heights)
            return self._ordered(points, heights)

    def _ordered(self, points: Array, heights: Array, radius: float = 1e-6) -> tuple[Array, Array]:
        order = np.argsort(-heights, kind="stable")
        order = order[np.unique(distinct(self.criterion.region, points[order], radius))]
        return points[order], heights[order]

    def _hopped(self, mixture: Mixture, points: Array, heights: Array) -> tuple[Array, Array]:
        """More peaks, from changing one factor of a high one to any other setting."""
        region = self.criterion.region
        axes: list[int] = []
        settings: list[float] = []
        for axis in range(len(region.low)):
            line = region.levels.get(axis, np.linspace(region.low[axis], region.high[axis], _LINE))
            line = line[:: -(-len(line) // 500)]
            axes, settings = axes + [axis] * len(line), settings + line.tolist()
        some = slice(12 if self.criterion.cost < 100 else 3)
        frontier, reached = points[some], heights[some]
        for _ in range(len(region.low)):
            trials = np.repeat(frontier[:, None], len(axes), axis=1)
            trials[:, np.arange(len(axes)), axes] = settings
            trials = region.projected(trials.reshape(-1, len(region.low)))
            inside, tried = region.contains(trials), np.full(len(trials), -np.inf)
            tried[inside] = self.criterion.sensitivity(trials[inside], mixture)
            best = tried.reshape(len(frontier), -1).argmax(axis=1) + len(axes) * np.arange(len(frontier))
            best = best[tried[best] > reached * (1 + 1e-9)]
            if not len(best):
                break
            frontier, reached = climb(self.criterion, mixture, trials[best], tried[best], self._tolerance)
            points, heights = np.concatenate([points, frontier]), np.r_[heights, reached]
        return points, heights

    def _by_solver(self, mixture: Mixture, points: Array, heights: Array) -> tuple[Array, Array]:
        """A global solver runs once, from the best start. A local one runs from each, levels held."""
        region, is_global = self.criterion.region, self.solver.backend.is_global
        points, heights, failures = points.copy(), heights.copy(), []
        chosen = np.flatnonzero((heights > 0) & (heights[0] < np.inf))[: 1 if is_global else None]
        has_states = any(model.evaluator.kind != "algebraic" for model in self.criterion.models)
        is_boxed = len(region.moving) > 0 and not region.constrained
        deadline = monotonic() + self._ledger.allowance
        for k in chosen:
            self._ledger.check()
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
            for rivalry, rows, thetas, coefficients in self.criterion.terms(mixture):
                own = expand(rivalry, region, placed(unit)[None], rows, thetas)
                parts.append([np.tensordot(coefficients, each, 1)[0] for each in (own.d, own.x, own.xx)])
            return [-np.sum(part, axis=0) / scale for part in zip(*parts, strict=True)]

        return placed(self.solver.minimise(expansion, ((start - region.low) / region.width)[axes], seconds))
