"""The role ``point``: where a mixture's distance peaks."""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import Clock
from tdopt.roles.point.named import NamedPeaks
from tdopt.roles.point.peaks import climb, distinct, summits
from tdopt.solvers.solver import Solver

_LINE = 12


class PeakFinder:
    """``missed`` are points that some check has turned up. Every search tries them too."""

    def __init__(self, criterion: Criterion, solver: Solver, clock: Clock, tolerance: float = 1e-9) -> None:
        self.criterion, self.solver, self._clock = criterion, solver, clock
        self._tolerance = max(tolerance, 1e-14, 10 * criterion.precision)
        self._named = NamedPeaks(criterion, solver, clock, self._tolerance)
        self.missed = np.empty((0, len(criterion.region.low)))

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
        with self._clock.solving("point", self.solver), np.errstate(all="ignore"):
            sample = self.sample(thorough)
            heights = criterion.sensitivity(sample, mixture)
            most = max(len(rival.low) for rival in criterion.rivals) + 4 * len(region.low) + 4
            tops = summits(region, sample, heights, most * (3 if thorough and criterion.cost < 100 else 1))
            points, heights = sample[tops], heights[tops]
            if not region.finite:
                known = np.concatenate([near, self.missed])
                known_heights = criterion.sensitivity(known, mixture)
                best = np.argsort(-known_heights, kind="stable")[
                    : 3 * most if criterion.cost < 100 else most // 2
                ]
                points, heights = np.concatenate([points, known[best]]), np.r_[heights, known_heights[best]]
            if not self.solver.backend.direct:
                points, heights = self._named.climb(mixture, *self._ordered(points, heights), thorough)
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
