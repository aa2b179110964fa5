"""The settings that a run sheet may hold: levels, multiples of a step, and otherwise short numbers."""

import math
from decimal import Decimal
from functools import cached_property
from itertools import product

import numpy as np

from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.problem.space import Levels, Range

_DIGITS = 5
_MOST_LISTED = 20_000
_MOST_CORNERS = 500


class Lattice:
    """Every point that comes out of here keeps to the bounds and the constraints."""

    def __init__(self, problem: Problem, region: Region) -> None:
        self.problem, self.region = problem, region
        self.factors = list(problem.space.factors.values())
        for name, factor in problem.space.factors.items():
            if isinstance(factor, Range) and factor.step and not region.finite:
                first, last = _multiples(factor, factor.step)
                if first > last:
                    message = f"factor '{name}' has no multiple of its step, {factor.step:g}, in its range."
                    raise problem.error(message, "factors", name, "step")

    @cached_property
    def listed(self) -> Array | None:
        """All the points, if they can be listed."""
        if self.region.finite:
            return self.region.points
        columns = []
        for factor in self.factors:
            if isinstance(factor, Levels):
                columns.append(list(factor.values))
                continue
            if factor.step is None or factor.high - factor.low > _MOST_LISTED * factor.step:
                return None
            first, last = _multiples(factor, factor.step)
            columns.append([_multiple(factor, factor.step, k) for k in range(first, last + 1)])
        if math.prod(map(len, columns)) > _MOST_LISTED:
            return None
        points = np.array(list(product(*columns)))
        return self._not_empty(points[self.region.contains(points)])

    def nearest(self, points: Array) -> Array:
        """For each point the nearest one on the lattice, or NaN if the constraints leave none close by."""
        if self.region.finite:
            return np.array([self._closest(self.region.points, point)[0] for point in points])
        rounded = np.array([[options[0] for options in self._options(point, 1)] for point in points])
        for k in np.flatnonzero(~self.region.contains(rounded)):
            rounded[k] = self._nearest_inside(points[k])
        return rounded

    def neighbours(self, points: Array) -> Array:
        """Points a few steps from these. A continuous factor stays as it is."""
        if self.listed is not None:
            most = 8 * len(self.factors)
            return np.concatenate([self._closest(self.listed, point, most) for point in points])
        moved = [points]
        for k, factor in enumerate(self.factors):
            for point in points:
                if isinstance(factor, Levels):
                    at = int(np.searchsorted(factor.values, point[k]))
                    settings = list(factor.values[max(at - 1, 0) : at + 2])
                else:
                    settings = _around(factor, point[k], 2) if factor.step else []
                moved.append(np.tile(point, (len(settings), 1)))
                moved[-1][:, k] = settings
        near = np.concatenate(moved)
        return near[self.region.contains(near)]

    def sample(self, size: int) -> Array:
        """About ``size`` points spread over the lattice."""
        if self.listed is not None:
            return self.listed[np.random.default_rng(0).permutation(len(self.listed))[:size]]
        points = self.nearest(self.region.sample(max(size, 8)))
        return self._not_empty(points[~np.isnan(points[:, 0])])

    def _nearest_inside(self, point: Array) -> Array:
        for reach in (1, 3, 10):
            options = self._options(point, reach)
            if math.prod(map(len, options)) <= _MOST_CORNERS:
                corners = np.array(list(product(*options)))
            else:
                random = np.random.default_rng(0)
                corners = np.column_stack([random.choice(each, _MOST_CORNERS) for each in options])
            corners = corners[self.region.contains(corners)]
            if len(corners):
                return self._closest(corners, point)[0]
        if self.listed is not None:
            return self._closest(self.listed, point)[0]
        # A thin region holds no short numbers: only the steps are kept to, and the rest follows them.
        stepped = [isinstance(factor, Range) and factor.step is not None for factor in self.factors]
        return self._on_steps(point, np.array(stepped))

    def _on_steps(self, point: Array, stepped: Array) -> Array:
        rounded = np.array([options[0] for options in self._options(point, 1)])
        trial = np.where(stepped, rounded, point)
        for _ in range(100):
            if self.region.contains(trial[None])[0]:
                return trial
            trial = np.where(stepped, rounded, self.region.projected(trial[None])[0])
        return np.full_like(point, np.nan)

    def _options(self, point: Array, reach: int) -> list[list[float]]:
        """For each factor, its settings within ``reach`` steps of the point's, the nearest first."""
        return [
            _around(factor, x, reach)
            if isinstance(factor, Range)
            else [min(factor.values, key=lambda level: abs(level - x))]
            for factor, x in zip(self.factors, point.tolist(), strict=True)
        ]

    def _closest(self, points: Array, target: Array, most: int = 1) -> Array:
        gaps = (((points - target) / self.region.width) ** 2).sum(axis=1)
        return points[gaps.argpartition(min(most, len(gaps)) - 1)[:most]]

    def _not_empty(self, points: Array) -> Array:
        if not len(points):
            raise self.problem.error(
                "no multiples of the steps were found that meet the constraints.", "factors"
            )
        return points


def _around(factor: Range, x: float, reach: int) -> list[float]:
    step, span = factor.step, factor.high - factor.low
    first, last = _multiples(factor, step) if step else (-math.inf, math.inf)
    if step is None:
        size = (
            span if x == 0 or (factor.low < 0 < factor.high and abs(x) < 1e-7 * span) else min(abs(x), span)
        )
        step = float(f"1e{max(math.floor(math.log10(size)) + 1 - _DIGITS, -300)}")
    below = math.floor(x / step)
    counts = {int(min(max(k, first), last)) for k in range(below + 1 - reach, below + 1 + reach)}
    return sorted(
        (_multiple(factor, step, k) for k in counts), key=lambda setting: (abs(setting - x), setting)
    )


def _multiples(factor: Range, step: float) -> tuple[int, int]:
    return math.ceil(factor.low / step - 1e-9), math.floor(factor.high / step + 1e-9)


def _multiple(factor: Range, step: float, count: int) -> float:
    """``count`` steps as a person writes them: 0.3, not 0.30000000000000004."""
    return min(max(float(f"{Decimal(repr(step)) * count:.15g}"), factor.low), factor.high)
