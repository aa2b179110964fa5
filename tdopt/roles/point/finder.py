"""The role ``point``: where a mixture's distance peaks.

A scan of the region finds its hills, a local search climbs them, and hops from the highest peaks look for
hills that the scan has missed. Where a run's sampling times are chosen, they are solved for in the scan and
in the hops, so that only the other settings are searched blindly.
"""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics.arrays import Array
from tdopt.numerics.effort import COSTLY_POINT
from tdopt.roles.clock import Clock
from tdopt.roles.point.kinks import past_kinks
from tdopt.roles.point.named import NamedPeaks
from tdopt.roles.point.peaks import climb, distinct
from tdopt.roles.point.scans import Scanner
from tdopt.solvers.solver import Solver

#: A scan of one factor with more points than this is as good as a climb for a rough answer.
_DENSE = 200
#: Peaks closer than this, as a share of each range, are the same.
_SAME = 1e-6
#: A hop tries so many settings of a range, and at most so many levels.
_HOP_SETTINGS, _HOP_LEVELS = 12, 500
#: A hop must gain this share of its height, which is above the models' rounding errors.
_GAIN = 1e-9
#: A climb crosses at most so many breaks. A hill that reaches farther has starts of its own there.
_CROSSINGS = 4
#: A schedule on the grid that falls short of the highest peak by less than this share is climbed, since
#: the grid may cost it more than it lacks.
_CONTENDING = 0.05


class PeakFinder:
    """Finds the peaks of mixtures. ``missed`` are points that a check turned up: every search tries them."""

    def __init__(self, criterion: Criterion, solver: Solver, clock: Clock, tolerance: float = 1e-9) -> None:
        self.criterion, self.solver, self._clock = criterion, solver, clock
        tolerance = max(tolerance, 1e-14, 10 * criterion.precision)
        self._named = NamedPeaks(criterion, solver, clock, tolerance)
        self._tolerance = self._named.screening
        self.missed = np.empty((0, len(criterion.region.low)))
        self._scanner = Scanner(criterion)
        self._schedules = self._scanner.schedules
        self._has_kinks = False
        self._cheap = criterion.cost < COSTLY_POINT

    def sample(self, thorough: bool) -> Array:
        """The points of a blind scan."""
        return self._scanner.sample(thorough)

    def coverage(self, thorough: bool) -> str:
        """Where a search looks, to end the sentence "The distance was evaluated at"."""
        return self._scanner.coverage(thorough)

    def peaks(
        self, mixture: Mixture, near: Array, thorough: bool = False, rough: bool = False
    ) -> tuple[Array, Array]:
        """Local maxima and their heights, the highest first. The search also starts from ``near``.

        ``rough`` ones are not climbed where the scan is dense.
        """
        region = self.criterion.region
        with self._clock.solving("point", self.solver), np.errstate(all="ignore"):
            points, heights = self._starts(mixture, near, thorough)
            if not region.finite and len(region.low) == 1:
                scanned = len(self.sample(thorough))
                # Starts within one step of a thorough scan share a hill, unless a break lies between them.
                is_smooth = thorough and not region.segments
                points, heights = self._ordered(points, heights, 1 / scanned if is_smooth else _SAME)
                if not (rough and scanned > _DENSE):
                    points, heights = self._climbed(mixture, points, heights)
            elif not region.finite:
                points, heights = self._climbed(mixture, points, heights)
                points, heights = self._hopped(mixture, points, heights, thorough)
                if self._schedules:
                    points, heights = self._rescheduled(mixture, *self._ordered(points, heights), thorough)
                if thorough or self._has_kinks:
                    points, heights = self._past_kinks(mixture, *self._ordered(points, heights))
            if not self.solver.backend.direct:
                points, heights = self._named.climb(mixture, *self._ordered(points, heights), thorough)
            return self._ordered(points, heights)

    @property
    def _hills(self) -> int:
        """How many hills to expect: an optimal design has about a point for each parameter and factor."""
        return max(len(rival.low) for rival in self.criterion.rivals) + 4 * len(self.criterion.region.low) + 4

    def _starts(self, mixture: Mixture, near: Array, thorough: bool) -> tuple[Array, Array]:
        """The tops of the hills in a scan and the highest of the known points, with their heights."""
        most = self._hills * (3 if thorough and self._cheap else 1)
        points, heights = self._scanner.tops(mixture, thorough, most)
        if self.criterion.region.finite:
            return points, heights
        known = np.concatenate([near, self.missed])
        known_heights = self.criterion.sensitivity(known, mixture)
        best = np.argsort(-known_heights, kind="stable")[: 3 * most if self._cheap else most // 2]
        return np.concatenate([points, known[best]]), np.r_[heights, known_heights[best]]

    def _climbed(self, mixture: Mixture, points: Array, heights: Array) -> tuple[Array, Array]:
        """The distinct tops of the points' hills. One that ends at a break goes on from its other side."""
        tops, heights = self._ordered(*climb(self.criterion, mixture, points, heights, self._tolerance))
        frontier, reached = tops, heights
        for _ in range(_CROSSINGS if self.criterion.region.segments else 0):
            trials, before = self._across_breaks(frontier, reached)
            tried = self.criterion.sensitivity(trials, mixture) if len(trials) else before
            level = tried > before * (1 - _SAME)  # Beyond a jump down lies another hill, which scans find.
            frontier, reached = climb(self.criterion, mixture, trials[level], tried[level], self._tolerance)
            higher = reached > before[level] * (1 + _GAIN)
            if not higher.any():
                break
            frontier, reached = frontier[higher], reached[higher]
            tops, heights = self._ordered(np.concatenate([tops, frontier]), np.r_[heights, reached])
        return tops, heights

    def _past_kinks(self, mixture: Mixture, points: Array, heights: Array) -> tuple[Array, Array]:
        """The high peaks, climbed along any edge that has stopped them. If that pays, all searches do."""
        high = slice(min(self._hills, int((heights > (1 - _CONTENDING) * heights[0]).sum())))
        moved, reached = past_kinks(self.criterion, mixture, points[high], heights[high], self._tolerance)
        self._has_kinks |= bool((reached > heights[high] * (1 + 100 * self._tolerance)).any())
        points[high], heights[high] = moved, reached
        return points, heights

    def _across_breaks(self, points: Array, heights: Array) -> tuple[Array, Array]:
        """Each point with one of its times on the other side of the break that it touches, and its height."""
        region, trials, before = self.criterion.region, [], []
        for column, segments in region.segments.items():
            moved = points.copy()
            moved[:, column] = segments.across(points[:, column])
            touching = moved[:, column] != points[:, column]
            moved = region.projected(moved[touching])
            inside = region.contains(moved)
            trials.append(moved[inside])
            before.append(heights[touching][inside])
        return np.concatenate(trials), np.concatenate(before)

    def _ordered(self, points: Array, heights: Array, radius: float = _SAME) -> tuple[Array, Array]:
        """The distinct points, the highest first."""
        order = np.argsort(-heights, kind="stable")
        order = order[np.unique(distinct(self.criterion.region, points[order], radius))]
        return points[order], heights[order]

    @property
    def _frontier(self) -> slice:
        """The peaks from which to hop."""
        return slice(12 if self._cheap else 3)

    def _hopped(self, mixture: Mixture, points: Array, heights: Array, thorough: bool) -> tuple[Array, Array]:
        """More peaks, from changing one factor of a high one to any other setting.

        Climbing cannot change a level, so a region with levels always needs this.
        """
        region, schedules = self.criterion.region, self._schedules
        changed = schedules.others if schedules and not schedules.rules.inexact else range(len(region.low))
        if schedules and schedules.covers_all_settings(thorough) and not schedules.rules.inexact:
            return points, heights
        if not (thorough or any(axis in region.levels for axis in changed)):
            return points, heights
        axes: list[int] = []
        settings: list[float] = []
        for axis in changed:
            line = region.levels.get(axis, np.linspace(region.low[axis], region.high[axis], _HOP_SETTINGS))
            line = line[:: -(-len(line) // _HOP_LEVELS)]
            axes, settings = axes + [axis] * len(line), settings + line.tolist()
        frontier, reached = points[self._frontier], heights[self._frontier]
        for _ in changed:
            trials = np.repeat(frontier[:, None], len(axes), axis=1)
            trials[:, np.arange(len(axes)), axes] = settings
            trials = region.projected(trials.reshape(-1, len(region.low)))
            inside, tried = region.contains(trials), np.full(len(trials), -np.inf)
            tried[inside] = self.criterion.sensitivity(trials[inside], mixture)
            best = tried.reshape(len(frontier), -1).argmax(axis=1) + len(axes) * np.arange(len(frontier))
            best = best[tried[best] > reached * (1 + _GAIN)]
            if not len(best):
                break
            frontier, reached = self._climbed(mixture, trials[best], tried[best])
            points, heights = np.concatenate([points, frontier]), np.r_[heights, reached]
        return points, heights

    def _rescheduled(
        self, mixture: Mixture, points: Array, heights: Array, thorough: bool
    ) -> tuple[Array, Array]:
        """More peaks, from solving for the times again at the settings of the high ones, and climbing on.

        A thorough search first climbs the runners-up too: at other settings they may come out ahead.
        """
        schedules = self._schedules
        assert schedules is not None
        frontier, reached = points[self._frontier], heights[self._frontier]
        for attempt in range(len(self.criterion.region.low)):
            most = 2 * len(self.criterion.region.low) if thorough and not attempt else 1
            runs, tried, origins = schedules.rescheduled(mixture, frontier, thorough, most)
            worthwhile = tried > reached[origins] * (1 + _GAIN)
            if most > 1:
                worthwhile |= tried > (1 - _CONTENDING) * heights.max()
            if not worthwhile.any():
                break
            runs, tried = self._ordered(*self._scanner.allowed(mixture, runs[worthwhile]))
            runs, tried = self._climbed(mixture, runs[: 3 * self._hills], tried[: 3 * self._hills])
            leaders = distinct(self.criterion.region, np.concatenate([points, runs]), _SAME)[len(points) :]
            is_new = leaders >= len(points)
            points, heights = np.concatenate([points, runs]), np.r_[heights, tried]
            frontier, reached = runs[is_new][self._frontier], tried[is_new][self._frontier]
            if not len(frontier):
                break
        return points, heights
