"""The points that a run sheet may hold: each factor at one of its values, within the constraints."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice, pairwise, product

import numpy as np

from tdopt.evaluators.region import Region
from tdopt.lab.planning.exact.resolution import all_values, around, is_free
from tdopt.numerics.arrays import Array
from tdopt.problem.factors import Range
from tdopt.problem.problem import Problem
from tdopt.results.curves.axes import tied

#: A lattice is listed up to so many points, and so many around one point are tried at once.
_MOST_LISTED, _MOST_CORNERS = 20_000, 500
#: Rounding one factor at a time gives up after so many projections for each factor.
_PROJECTIONS = 12
#: A point's neighbours lie up to so many steps away, and on a listed lattice are so many for each factor.
_REACH, _NEIGHBOURS = 2, 8


class Lattice:
    """Every point that comes out of here keeps to the bounds, the constraints and the samples' spacing."""

    def __init__(self, problem: Problem, region: Region) -> None:
        self.problem, self.region = problem, region
        self.factors = list(problem.space.factors.values())
        for name, factor in problem.space.factors.items():
            if isinstance(factor, Range) and not region.finite and not around(factor, factor.low, 1):
                name = problem.space.origins.get(name, name)
                lacking = f"multiple of its step, {factor.step:g}," if factor.step else "number so short"
                key = "step" if factor.step else "digits"
                raise problem.error(f"factor '{name}' has no {lacking} in its range.", "factors", name, key)

    @cached_property
    def listed(self) -> Array | None:
        """All the points, if they can be listed."""
        if self.region.finite:
            return self.region.points
        columns = [all_values(factor, _MOST_LISTED) or () for factor in self.factors]
        if not 0 < math.prod(map(len, columns)) <= _MOST_LISTED:
            return None
        points = np.array(list(product(*columns)))
        return self._not_empty(points[self.region.contains(points)])

    def nearest(self, points: Array) -> Array:
        """For each point a near one on the lattice, or NaN if the constraints leave none close by."""
        if self.region.finite:
            return np.array([self._closest(self.region.points, point)[0] for point in points])
        rounded = np.array([self._spaced([each[0] for each in self._options(p, 1)]) for p in points])
        for k in np.flatnonzero(~self.region.contains(rounded)):
            rounded[k] = next(self._inside(points[k]), np.nan)
        return rounded

    def rounded_the_other_way(self, rounded: Array, point: Array, k: int) -> Array:
        """``rounded`` with column ``k`` on the other side of ``point``: as one row, or none if that fails."""
        values = [] if self.region.finite else around(self.factors[k], point[k], 1)
        beyond = [x for x in values if (x - rounded[k]) * (point[k] - rounded[k]) > 0][:1]
        rows = [self._spaced([*rounded[:k], x, *rounded[k + 1 :]], k) for x in beyond]
        others = np.array(rows).reshape(len(rows), len(point))
        return others[self.region.contains(others)] if rows else others

    def neighbours(self, points: Array) -> Array:
        """Points a few steps from these in one factor. The others give way where they must."""
        if self.listed is not None:
            most = _NEIGHBOURS * max(len(self.factors), 1)
            return np.concatenate([self._closest(self.listed, point, most) for point in points])
        near, in_equalities = list(points), tied(self.problem.space)
        for point, (k, factor) in product(points.tolist(), enumerate(self.factors)):
            for value in () if is_free(factor) else set(around(factor, point[k], _REACH)) - {point[k]}:
                moved = np.array(self._spaced([*point[:k], value, *point[k + 1 :]], k))
                is_tied = self.problem.space.names[k] in in_equalities
                near += self._one_at_a_time(moved, k) if is_tied else [moved]
        return np.array(near)[self.region.contains(np.array(near))]

    def sample(self, size: int) -> Array:
        """About ``size`` points spread over the lattice."""
        if self.listed is not None:
            return self.listed[np.random.default_rng(0).permutation(len(self.listed))[:size]]
        points = self.nearest(self.region.sample(size))
        return self._not_empty(points[~np.isnan(points[:, 0])])

    def _spaced(self, point: list[float], anchor: int | None = None) -> list[float]:
        """The point with its samples pushed apart to their spacing: away from the column ``anchor`` first."""
        sampling, times = self.problem.space.sampling, self.problem.space.time_columns
        if sampling is None or len(times) < 2:
            return point
        at = times.index(anchor) if anchor in times else 0
        for sign, columns in ((-1, times[at::-1]), (1, times), (-1, times[::-1])):
            for before, after in pairwise(columns):
                least = point[before] + sign * sampling.least_gap * (1 - 1e-12)
                if sign * (point[after] - least) < 0:
                    options = around(sampling.factor, least, 1)
                    point[after] = next((t for t in options if sign * (t - least) >= 0), options[0])
        return point

    def _inside(self, point: Array) -> Iterator[Array]:
        """Points of the lattice within the constraints, by ever costlier searches around ``point``."""
        yield from self._corners(point, 1)
        if self.listed is not None:
            yield from self._closest(self.listed, point)
        yield from self._one_at_a_time(point)
        yield from self._corners(point, 3)
        yield from self._corners(point, 10)

    def _corners(self, point: Array, reach: int) -> Array:
        """The nearest point inside of those ``reach`` steps around ``point``, as one row or none."""
        options = self._options(point, reach)
        if math.prod(map(len, options)) <= _MOST_CORNERS:
            corners = np.array(list(product(*options)))
        else:
            random = np.random.default_rng(0)
            corners = np.column_stack([random.choice(each, _MOST_CORNERS) for each in options])
        corners = corners[self.region.contains(corners)]
        return self._closest(corners, point) if len(corners) else corners

    def _one_at_a_time(self, point: Array, held: int | None = None) -> list[Array]:
        """A point inside, or none, found by rounding one range after another while the rest follow.

        That keeps equalities. The coarsest factor goes first, and a dead end is backed out of. A free factor
        keeps all its digits if no short number will do.
        """
        options, region = self._options(point, 1), self.region
        order = sorted(
            (k for k in self.region.moving.tolist() if k != held),
            key=lambda k: (is_free(self.factors[k]), min(options[k]) - max(options[k])),
        )
        tries = iter(range(_PROJECTIONS * (len(order) + 1)))

        def completed(trial: Array, left: list[int]) -> Iterator[Array]:
            done = [k for k in range(len(trial)) if k not in left]
            if (
                next(tries, None) is None
                or not region.contains(moved := region.projected(trial[None], done))[0]
            ):
                return
            if not left:
                yield moved[0]
                return
            factor, x = self.factors[left[0]], float(moved[0, left[0]])
            for value in [*around(factor, x, 1)[:2], x] if is_free(factor) else around(factor, x, _REACH):
                yield from completed(np.where(np.arange(len(trial)) == left[0], value, moved[0]), left[1:])

        start = np.array([point[k] if k in order else each[0] for k, each in enumerate(options)])
        return list(islice(completed(start, order), 1))

    def _options(self, point: Array, reach: int) -> list[list[float]]:
        """For each factor, its values within ``reach`` steps of the point's, the nearest first."""
        return [
            around(factor, x, reach)[: None if isinstance(factor, Range) else 1]
            for factor, x in zip(self.factors, point.tolist(), strict=True)
        ]

    def _closest(self, points: Array, target: Array, most: int = 1) -> Array:
        gaps = (((points - target) / self.region.width) ** 2).sum(axis=1)
        return points[gaps.argpartition(min(most, len(gaps)) - 1)[:most]]

    def _not_empty(self, points: Array) -> Array:
        if not len(points):
            raise self.problem.error(
                "no multiples of the steps were found that meet the constraints. Allow finer steps or more "
                "digits.",
                "factors",
            )
        return points
