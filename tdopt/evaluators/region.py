"""The space of experiments as arrays: sampling it, and staying inside it."""

from functools import cached_property

import casadi
import numpy as np

from tdopt.errors import InputError, within
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.numerics.sobol import sobol
from tdopt.problem.space import Levels, Space
from tdopt.symbolic.casadi_ops import algebra
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.translate import Translator

#: A constraint may be exceeded by this share of its typical size, so that 0.1 + 0.2 <= 0.3 holds.
_ROUNDING = 1e-12
_DECADES = 8
_MOST_DRAWS = 200_000


class Region:
    """Points are rows in the order of the factors, in natural units. ``moving`` indexes the ranges."""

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
        self._samples: dict[int, Array] = {}
        self.constraint_sizes = np.empty(0)
        if self.constrained:
            self._kernel = _compiled_constraints(space)
            excesses = np.abs(self._kernel(self._draw(64))[0].reshape(64, -1))
            sizes = [np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 1.0 for c in excesses.T]
            self.constraint_sizes = np.where(np.array(sizes) > 0, sizes, 1.0)

    @cached_property
    def points(self) -> Array:
        """Every point of a finite region."""
        listed = self.space.candidates
        if listed is None:
            grids = np.meshgrid(*self.levels.values(), indexing="ij")
            listed = np.stack(grids, axis=-1).reshape(-1, len(self.low))
        return self._not_empty(listed[self.contains(listed)])

    def sample(self, size: int) -> Array:
        """About ``size`` points spread over the region, its boundary included. Always the same ones."""
        if size not in self._samples:
            self._samples[size] = self._subset(size) if self.finite else self._scatter(size)
        return self._samples[size]

    def contains(self, points: Array) -> Array:
        """Whether each point keeps to the bounds and the constraints."""
        inside = np.asarray(((self.low <= points) & (points <= self.high)).all(axis=1))
        if self.constrained:
            inside &= (self.excesses(points)[0] <= _ROUNDING).all(axis=1)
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
        """How far each range can go down (negative) and up, in unit steps."""
        down, up = (self.low - points) / self.width, (self.high - points) / self.width
        return down[:, self.moving], up[:, self.moving]

    def shifted(self, points: Array, steps: Array) -> Array:
        """``points`` moved by unit ``steps`` of the ranges, and kept within bounds."""
        moved = points.copy()
        moved[:, self.moving] += steps * self.width[self.moving]
        near = 1e-14 * self.width
        return np.where(
            moved < self.low + near, self.low, np.where(moved > self.high - near, self.high, moved)
        )

    def moved(self, points: Array, steps: Array) -> Array:
        """Like ``shifted``, and pulled back inside the constraints. A point that cannot be stays."""
        moved = self.projected(self.shifted(points, steps))
        return np.where(self.contains(moved)[:, None], moved, points) if self.constrained else moved

    def projected(self, points: Array) -> Array:
        """Each point after Newton steps onto the constraints that it breaks. Some may stay outside."""
        points = points.copy()
        pending = np.arange(len(points) if self.constrained and len(self.moving) else 0)
        for _ in range(30):
            if not len(pending):
                break
            excess, slopes = self.excesses(points[pending])
            broken = (excess > 1e-3 * _ROUNDING).any(axis=1) & np.isfinite(excess).all(axis=1)
            pending, excess, slopes = pending[broken], excess[broken], slopes[broken]
            slopes = slopes * (excess > -_ROUNDING)[..., None]
            down, up = self.room(points[pending])
            step = -(np.linalg.pinv(slopes) @ excess.clip(min=0)[..., None])[..., 0]
            blocked = ((down >= 0) & (step < 0)) | ((up <= 0) & (step > 0))
            step = -(np.linalg.pinv(slopes * ~blocked[:, None]) @ excess.clip(min=0)[..., None])[..., 0]
            moved = self.shifted(points[pending], step)
            stuck = (moved == points[pending]).all(axis=1)
            points[pending], pending = moved, pending[~stuck]
        return points

    def _subset(self, size: int) -> Array:
        points = self.points
        if size >= len(points):
            return points
        ends = np.r_[points.argmin(axis=0), points.argmax(axis=0)][: size // 4]
        return points[np.union1d(ends, np.random.default_rng(0).choice(len(points), size, replace=False))]

    def _scatter(self, size: int) -> Array:
        draws = size
        while True:
            points = self._draw(draws)
            if self.constrained:
                excess = np.nan_to_num(self.excesses(points)[0].max(axis=1), nan=np.inf)
                points = self.projected(points[np.sort(np.argsort(excess.clip(min=0), kind="stable")[:size])])
            points = points[self.contains(points)]
            fingerprints = (points - self.low) / self.width @ np.exp(np.linspace(0, 1, len(self.low)))
            points = points[np.unique(fingerprints, return_index=True)[1]]
            if len(points) >= min(size / 4, 200) or draws >= _MOST_DRAWS or not self.constrained:
                return self._not_empty(points)
            draws *= 8

    def _draw(self, size: int) -> Array:
        unit = _line(size) if len(self.low) == 1 else _cube(size, len(self.low))
        points = np.where(unit < 1, self.low + unit * (self.high - self.low), self.high)
        for k, levels in self.levels.items():
            points[:, k] = levels[(unit[:, k] * len(levels)).astype(int).clip(max=len(levels) - 1)]
        return points.clip(self.low, self.high)

    def _not_empty(self, points: Array) -> Array:
        if len(points):
            return points
        texts = "; ".join(constraint.text for constraint in self.space.constraints)
        verdict = "no point meets" if self.finite else "no point was found that meets"
        raise InputError(f"the region is empty: {verdict} the constraints {texts}.", ("constraints",))


def _line(size: int) -> Array:
    """Even steps, and in a large sample geometric ones towards both ends, where models change fastest."""
    extra = size // 10 if size >= 60 else 0
    low, high = (np.logspace(-_DECADES, -1, count) for count in (extra, extra // 4))
    return np.r_[np.linspace(0, 1, size - len(low) - len(high)), low, 1 - high][:, None]


def _cube(size: int, dimension: int) -> Array:
    """Sobol points: of every eight, one is a corner, two lean on the faces, one crowds the low ends."""
    unit = np.empty((size, dimension))
    kind = np.arange(size) % 8
    for kinds, warp in (
        ((0,), np.round),
        ((1, 5), lambda u: (1.6 * u - 0.3).clip(0, 1)),
        ((3,), lambda u: u**6),
        ((2, 4, 6, 7), lambda u: u),
    ):
        chosen = np.isin(kind, kinds)
        unit[chosen] = warp(sobol(max(int(chosen.sum()), 1), dimension, seed=kinds[0])[: chosen.sum()])
    unit[:2] = [[0], [1]]
    return unit


def _compiled_constraints(space: Space) -> Kernel:
    factors, x = symbols(space.names), casadi.SX.sym("x", len(space.names))
    translate = Translator(algebra(), zip(factors.values(), casadi.vertsplit(x), strict=True))
    with within("constraints", subject="a constraint"):
        rows = [translate(each) for constraint in space.constraints for each in constraint.excesses(factors)]
    excesses = casadi.SX(casadi.vertcat(*rows))
    return Kernel(x, [excesses, casadi.jacobian(excesses, x)])
