"""The space of experiments as arrays: sampling it, and staying inside it."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from tdopt.errors import InputError
from tdopt.evaluators.region.excesses import compiled_excesses
from tdopt.evaluators.region.schedules import all_schedules, in_order, spread_schedules
from tdopt.evaluators.region.segments import Segments
from tdopt.evaluators.region.unit_points import unit_points
from tdopt.numerics.arrays import Array
from tdopt.problem.constraints import Order
from tdopt.problem.space import Levels, Space

#: A constraint may be exceeded by this share of its typical size, so that 0.1 + 0.2 <= 0.3 holds.
ROUNDING = 1e-12
#: A setting this close to an end of its range, as a share of the range, is put on that end.
_AT_THE_END = 1e-14
#: The points from which a constraint's typical size is taken.
_SIZING_POINTS = 64
#: Newton's method converges in a few steps. The rest are for constraints and bounds that it meets on the way.
_PROJECTION_STEPS = 30
#: Where constraints leave few points, more are drawn until this many lie inside, or until ``_MOST_DRAWS``.
_ENOUGH_INSIDE = 200
_MOST_DRAWS = 200_000


class Region:
    """The runs that a space allows. Points are rows of its columns, in natural units.

    ``moving`` indexes the ranges, and ``levels`` has the other columns' values. A *unit step* of a range
    is its whole ``width``. Each constraint gives one or more *excesses*, which are at most 0 inside.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        factors = list(space.factors.values())
        self.low = np.array([factor.low for factor in factors])
        self.high = np.array([factor.high for factor in factors])
        self.width = np.where(self.high > self.low, self.high - self.low, 1.0)
        self.levels = {k: np.array(f.values) for k, f in enumerate(factors) if isinstance(f, Levels)}
        self.finite = space.finite
        self.moving = np.array([k for k in range(len(factors)) if k not in self.levels], dtype=int)
        if self.finite:
            self.moving = self.moving[:0]
        self.constrained = bool(space.constraints)
        self._times = space.time_columns if len(space.time_columns) > 1 else []
        #: For a column of times with doses or switches, the stretches between them. See ``cut``.
        self.segments: dict[int, Segments] = {}
        self._samples: dict[int, Array] = {}
        #: For each excess, the index of its constraint and its typical size.
        self.constraint_of, self.constraint_sizes = np.empty(0, dtype=int), np.empty(0)
        if self.constrained:
            self._kernel, self.constraint_of = compiled_excesses(space)
            self.constraint_sizes = self._typical_excesses()
        own = [space.constraints[index] for index in self.constraint_of]
        #: For each excess, whether it is one of the two that state an equality.
        self.equalities = np.array([each.is_equality for each in own], dtype=bool)
        self._guards = ~self.equalities & np.array([not isinstance(each, Order) for each in own], dtype=bool)

    def cut(self, breaks: Mapping[int, Array]) -> None:
        """Keep local steps in these columns from crossing their ``breaks``."""
        self.segments = {k: Segments(self.low[k], self.high[k], times) for k, times in breaks.items()}

    @cached_property
    def points(self) -> Array:
        """Every point of a finite region."""
        listed = self.space.candidates
        if listed is None:
            listed = self._combinations()
        return self._not_empty(listed[self.contains(listed)])

    def sample(self, size: int) -> Array:
        """About ``size`` points spread over the region, its boundary included. Always the same ones."""
        if size not in self._samples:
            self._samples[size] = self._subset(size) if self.finite else self._scatter(size)
        return self._samples[size]

    def contains(self, points: Array) -> Array:
        """Whether each point keeps to the bounds and the constraints."""
        inside = self._within_bounds(points)
        if self.constrained:
            inside &= (self.excesses(points)[0] <= ROUNDING).all(axis=1)
        return inside

    def evaluable(self, points: Array) -> Array:
        """Whether a finite difference may step to each point.

        It may leave an equality, which has no inside, and take samples a little closer than their spacing.
        """
        inside = self._within_bounds(points)
        if self._guards.any():
            inside &= (self.excesses(points)[0][:, self._guards] <= ROUNDING).all(axis=1)
        return inside

    def excesses(self, points: Array) -> tuple[Array, Array]:
        """The scaled constraints, at most 0 where they hold, and their slopes in unit steps of the ranges."""
        if not self.constrained:
            return np.zeros((len(points), 0)), np.zeros((len(points), 0, len(self.moving)))
        values, slopes = self._kernel(points)
        shape = (len(points), len(self.constraint_sizes))
        slopes = (slopes.reshape(*shape, len(self.low)) * self.width)[..., self.moving]
        slopes = np.nan_to_num(slopes / self.constraint_sizes[:, None], posinf=0, neginf=0)
        return values.reshape(shape) / self.constraint_sizes, slopes

    def room(self, points: Array) -> tuple[Array, Array]:
        """How far each range can go down (negative) and up, in unit steps, until its end or a break."""
        low, high = self._ends(points)
        down, up = (low - points) / self.width, (high - points) / self.width
        return down[:, self.moving], up[:, self.moving]

    def shifted(self, points: Array, steps: Array) -> Array:
        """``points`` moved by unit ``steps`` of the ranges, and kept within their ``room``."""
        moved = points.copy()
        moved[:, self.moving] += steps * self.width[self.moving]
        (low, high), near = self._ends(points), _AT_THE_END * self.width
        return np.where(moved < low + near, low, np.where(moved > high - near, high, moved))

    def moved(self, points: Array, steps: Array) -> Array:
        """Like ``shifted``, and pulled back inside the constraints. A point that cannot be stays."""
        moved = self.projected(self.shifted(points, steps))
        return np.where(self.contains(moved)[:, None], moved, points) if self.constrained else moved

    def projected(self, points: Array, held: Sequence[int] = ()) -> Array:
        """Each point with its samples in order, after Newton steps onto the constraints that it breaks.

        A step is the shortest that meets the linearised broken constraints, with those that hold exactly
        and the bounds that it would cross kept as they are. Some points may stay outside.
        The columns ``held`` do not move.
        """
        points = points.copy()
        if self._times and self.space.sampling and not set(held) & set(self._times):
            points[:, self._times] = in_order(self.space.sampling, points[:, self._times])
        pending = np.arange(len(points) if self.constrained and len(self.moving) else 0)
        for _ in range(_PROJECTION_STEPS):
            if not len(pending):
                break
            excess, slopes = self.excesses(points[pending])
            # Aim well below what `contains` allows, so that the point survives a later rounding.
            broken = (excess > 1e-3 * ROUNDING).any(axis=1) & np.isfinite(excess).all(axis=1)
            if not broken.any():
                break
            pending, excess, slopes = pending[broken], excess[broken], slopes[broken]
            slopes = slopes * (excess > -ROUNDING)[..., None] * ~np.isin(self.moving, held)
            down, up = self.room(points[pending])
            step = _shortest_step(slopes, excess)
            blocked = ((down >= 0) & (step < 0)) | ((up <= 0) & (step > 0))
            moved = self.shifted(points[pending], _shortest_step(slopes * ~blocked[:, None], excess))
            stuck = (moved == points[pending]).all(axis=1)
            points[pending], pending = moved, pending[~stuck]
        return points

    def _ends(self, points: Array) -> tuple[Array, Array]:
        """The lowest and the highest value that each setting can reach by a local step."""
        if not self.segments:
            return self.low, self.high
        low, high = np.tile(self.low, (len(points), 1)), np.tile(self.high, (len(points), 1))
        for column, segments in self.segments.items():
            low[:, column], high[:, column] = segments.ends(points[:, column].clip(max=self.high[column]))
        return low, high

    def _within_bounds(self, points: Array) -> Array:
        return np.asarray(((self.low <= points) & (points <= self.high)).all(axis=1))

    def _typical_excesses(self) -> Array:
        excesses = np.abs(self._kernel(self._draw(_SIZING_POINTS))[0].reshape(_SIZING_POINTS, -1))
        sizes = np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 1.0 for c in excesses.T])
        if self._times:
            # The gaps between samples may all equal the spacing, and are as precise as the times themselves.
            time = self._times[0]
            sizes[1 - len(self._times) :] = max(self.width[time], abs(self.low[time]), abs(self.high[time]))
        return np.where(sizes > 0, sizes, 1.0)

    def _combinations(self) -> Array:
        """Every combination of the levels, with each run's samples in order."""
        groups = [([k], levels[:, None]) for k, levels in self.levels.items() if k not in self._times]
        if self._times and self.space.sampling:
            groups = sorted([*groups, (self._times, all_schedules(self.space.sampling))], key=lambda g: g[0])
        sizes = [len(options) for _, options in groups]
        listed = np.empty((int(np.prod(sizes)), len(self.low)))
        for (columns, options), chosen in zip(groups, np.indices(sizes), strict=True):
            listed[:, columns] = options[chosen.ravel()]
        return listed

    def _subset(self, size: int) -> Array:
        """Random points of a finite region, and those at the ends of each factor."""
        points = self.points
        if size >= len(points):
            return points
        ends = np.r_[points.argmin(axis=0), points.argmax(axis=0)][: size // 4]
        return points[np.union1d(ends, np.random.default_rng(0).choice(len(points), size, replace=False))]

    def _scatter(self, size: int) -> Array:
        """Distinct points inside: the drawn ones that break the constraints least, projected onto them."""
        draws = size
        while True:
            points = self._draw(draws)
            if self.constrained:
                excess = np.nan_to_num(self.excesses(points)[0].max(axis=1), nan=np.inf)
                points = self.projected(points[np.sort(np.argsort(excess.clip(min=0), kind="stable")[:size])])
            points = points[self.contains(points)]
            fingerprints = (points - self.low) / self.width @ np.exp(np.linspace(0, 1, len(self.low)))
            points = points[np.unique(fingerprints, return_index=True)[1]]
            if len(points) >= min(size / 4, _ENOUGH_INSIDE) or draws >= _MOST_DRAWS or not self.constrained:
                return self._not_empty(points)
            draws *= 8

    def _draw(self, size: int) -> Array:
        """Points spread over the bounds and levels, with their samples in order."""
        unit = unit_points(size, len(self.low))
        points = np.where(unit < 1, self.low + unit * (self.high - self.low), self.high)
        for k, levels in self.levels.items():
            points[:, k] = levels[(unit[:, k] * len(levels)).astype(int).clip(max=len(levels) - 1)]
        if self._times and self.space.sampling:
            points[:, self._times] = spread_schedules(self.space.sampling, unit[:, self._times])
        return points.clip(self.low, self.high)

    def _not_empty(self, points: Array) -> Array:
        if len(points):
            return points
        texts = "; ".join(constraint.text for constraint in self.space.constraints)
        verdict = "no point meets" if self.finite else "no point was found that meets"
        raise InputError(f"the region is empty: {verdict} the constraints {texts}.", ("constraints",))


def _shortest_step(slopes: Array, excess: Array) -> Array:
    return -(np.linalg.pinv(slopes) @ excess.clip(min=0)[..., None])[..., 0]
