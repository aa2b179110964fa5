"""Scans of the region, which find the hills of a mixture's distance."""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.evaluators.region.segments import time_columns
from tdopt.numerics import effort
from tdopt.numerics.arrays import Array
from tdopt.problem.sampling import Sampling
from tdopt.roles.point.grids import breaks_in, time_grid
from tdopt.roles.point.peaks import summits
from tdopt.roles.point.schedules import ScheduleSearch

#: The schedules that are kept for each setting, in an ordinary and in a thorough scan.
_SCHEDULES = (2, 6)


class Scanner:
    """Finds the points that each seem to top a hill. ``schedules`` serves runs with chosen times."""

    def __init__(self, criterion: Criterion) -> None:
        self.criterion, problem, region = criterion, criterion.problem, criterion.region
        has_schedules = len(problem.space.time_columns) > 1 and not region.finite
        self.schedules = ScheduleSearch(criterion) if has_schedules else None
        times = {column for name in problem.models for column in time_columns(problem, name)}
        self._single_times = sorted(times - set(problem.space.time_columns if has_schedules else ()))

    def sample(self, thorough: bool) -> Array:
        """The points of a blind scan: all of a finite region, or as many as their cost allows."""
        region = self.criterion.region
        if region.finite:
            return region.points
        return region.sample(effort.scanned_points(self.criterion.cost, len(region.low), thorough))

    def coverage(self, thorough: bool) -> str:
        """Where a scan looks, to end the sentence "The distance was evaluated at"."""
        schedules, region = self.schedules, self.criterion.region
        if region.finite:
            return f"all {len(region.points):,} points"
        if schedules is None:
            return f"{len(self.sample(thorough)):,} points"
        times = "the best sampling times " + ("among the levels" if schedules.on_levels else "on a grid")
        if schedules.rules.inexact:
            times = "promising sampling times"
        if schedules.others:
            times += f" for each of {len(schedules.scanned_settings(thorough)):,} settings"
        return times

    def tops(self, mixture: Mixture, thorough: bool, most: int) -> tuple[Array, Array]:
        """Up to ``most`` points from each kind of scan that applies, and their heights."""
        criterion, schedules = self.criterion, self.schedules
        found = [self._scheduled(schedules, mixture, thorough, most)] if schedules else []
        if schedules is None or schedules.rules.inexact or not len(found[0][0]):
            sample = self.sample(thorough)
            heights = criterion.sensitivity(sample, mixture)
            tops = summits(criterion.region, sample, heights, most)
            found.append((sample[tops], heights[tops]))
        for column in () if criterion.region.finite else self._single_times:
            found.append(self._after_breaks(column, mixture, thorough, most))
        return np.concatenate([points for points, _ in found]), np.concatenate([each for _, each in found])

    def allowed(self, mixture: Mixture, points: Array) -> tuple[Array, Array]:
        """Those of the points that can be projected into the region, and their heights there."""
        points = self.criterion.region.projected(points)
        points = points[self.criterion.region.contains(points)]
        return points, self.criterion.sensitivity(points, mixture) if len(points) else np.empty(0)

    def _scheduled(
        self, schedules: ScheduleSearch, mixture: Mixture, thorough: bool, most: int
    ) -> tuple[Array, Array]:
        """The hills among the settings, each with its best times, and the hills among all good schedules."""
        each = _SCHEDULES[thorough] if schedules.others else most
        runs, heights, origins = schedules.scan(mixture, thorough, each)
        if not len(runs):
            return runs, heights
        tops = summits(self.criterion.region, runs, heights, most)
        if schedules.others:
            best = np.unique(origins, return_index=True)[1]
            settings = runs[best][:, schedules.others]
            tops = np.union1d(tops, best[summits(schedules.settings, settings, heights[best], most)])
        return self.allowed(mixture, runs[tops])

    def _after_breaks(self, column: int, mixture: Mixture, thorough: bool, most: int) -> tuple[Array, Array]:
        """Hills along a time with doses or switches, which may be far narrower than a blind scan's steps."""
        criterion, region = self.criterion, self.criterion.region
        others = len(region.low) - 1
        runs = region.sample(effort.scanned_settings(np.inf, others, thorough) if others else 2)
        runs = (
            runs[np.unique(np.delete(runs, column, axis=1), axis=0, return_index=True)[1]]
            if others
            else runs[:1]
        )
        breaks = breaks_in(criterion, mixture, runs, column)
        if not ((region.low[column] < breaks) & (breaks <= region.high[column])).any():
            return runs[:0], np.empty(0)
        name, factor = list(region.space.factors.items())[column]
        grid = time_grid(Sampling(name, factor, 1), effort.grid_steps(np.inf, thorough), breaks, np.empty(0))
        points = np.repeat(runs[:, None], len(grid), axis=1)
        points[..., column] = grid
        points = points.reshape(-1, len(region.low))
        inside, heights = region.contains(points), np.full(len(points), -np.inf)
        heights[inside] = criterion.sensitivity(points[inside], mixture)
        lines = np.pad(heights.reshape(len(runs), -1), ((0, 0), (1, 1)), constant_values=-np.inf)
        hills = np.flatnonzero((lines[:, 1:-1] > lines[:, :-2]) & (lines[:, 1:-1] >= lines[:, 2:]))
        if others and len(hills):
            hills = hills[summits(region, points[hills], heights[hills], most)]
        hills = hills[np.argsort(-heights[hills], kind="stable")[:most]]
        return points[hills], heights[hills]
