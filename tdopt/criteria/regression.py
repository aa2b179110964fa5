"""Least-squares problems of one model on arrays, and the descents that lead to their local fits."""

import math
from abc import ABC, abstractmethod
from time import perf_counter

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.rival import Rival
from tdopt.evaluators.base import Evaluator
from tdopt.numerics.arrays import Array, lower_limits
from tdopt.numerics.effort import COSTLY_ROW, FitSize
from tdopt.numerics.least_squares import levenberg, linear_least_squares

#: Local fits are kept up to this many times the best one's value, and up to this many in a row.
_WORST, MOST_FITS = 10, 12
#: Two fits are the same if their residuals differ by this share of their value: roughly, and when polished.
ROUGHLY_SAME, SAME = 1e-3, 1e-6
#: Most cold starts end in the same place, which a descent of this tolerance and length is enough to see.
_ROUGH_TOLERANCE, _ROUGH_STEPS = 1e-4, 40
#: A descent ends when it promises less than this share of what it lags behind the best.
_PATIENT_LAG, _HASTY_LAG = 1e-6, 3e-4
#: On the logarithmic scale a parameter without effect moves by about this many factors of e in a step.
_LOG_REACH = 10.0
#: The logarithmic scale turns linear at this share of a start, so that a bound of 0 can be reached.
_KNEE = 1e-6


class Regression(ABC):
    """Fitting one model at ``points`` to each *row* of ``targets`` (row, point, response).

    The targets are the means that would fit perfectly. A subclass says how misses become residuals.
    """

    def __init__(self, evaluator: Evaluator, points: Array, targets: Array, low: Array, high: Array) -> None:
        self.evaluator, self.points, self.targets, self.low, self.high = evaluator, points, targets, low, high
        self.precision = evaluator.precision
        #: Whether these are linear least-squares problems.
        self.convex = False
        #: For each row, a value so small that a descent may stop there.
        self.enough = np.zeros(len(targets))
        self.most_fits = MOST_FITS
        self._end = math.inf

    def allow(self, seconds: float) -> None:
        """After this time, descents end where they are."""
        self._end = perf_counter() + seconds

    @property
    def seconds(self) -> float:
        """What is left of that time."""
        return self._end - perf_counter()

    @property
    def settings(self) -> Array:
        """The factors' values (sample, factor) that the model sees."""
        return self.points

    @abstractmethod
    def means(self, thetas: Array, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """The means (vector, point, response), and their slopes by ``columns`` of the evaluator's rows."""

    @abstractmethod
    def misses(self, targets: Array, means: Array) -> Array:
        """The residuals (..., term) of ``means`` (..., point, response)."""

    @abstractmethod
    def chain(self, targets: Array, means: Array, slopes: Array) -> tuple[Array, Array]:
        """The residuals (vector, term) and their slopes (vector, term, column), from those of the means."""

    @property
    def cost(self) -> float:
        """Microseconds for the means at one of the points, on average."""
        return self.evaluator.cost

    @property
    def size(self) -> FitSize:
        nonlinear = int((~self.evaluator.linear).sum())
        return FitSize(self.cost, len(self.points), len(self.targets), len(self.low), nonlinear)

    def residuals(self, thetas: Array, rows: Array) -> Array:
        return self.misses(self.targets[rows], self.means(thetas)[0])

    def linearised(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        first = self.points.shape[1]
        return self.chain(self.targets[rows], *self.means(thetas, tuple(range(first, first + len(self.low)))))

    def scored(self, found: LocalFits) -> LocalFits:
        """The same vectors with their values here."""
        return LocalFits(found.rows, found.thetas, self._sums(found.thetas, found.rows)[0])

    def local_fits(
        self, starts: LocalFits, warm: Array, tolerance: float, steps: int, exhaustive: bool
    ) -> LocalFits:
        """The distinct fits that the starts lead to. ``warm`` marks those near a minimum already.

        Unless ``exhaustive``, a start that seems headed for the best one's minimum is given up.
        """
        tolerance = max(1e-12, 100 * self.precision, tolerance)
        if not (warm.all() or self.convex):
            groups = None if exhaustive else starts.rows
            starts = self.distinct(
                self.explored(starts, min(steps, _ROUGH_STEPS), groups), ROUGHLY_SAME, warm
            )
        # A fit that lags behind the best need not be known as exactly, unless it may be crossing a plateau.
        lenience = _PATIENT_LAG if exhaustive and self.evaluator.cost <= COSTLY_ROW else _HASTY_LAG
        return self.distinct(self.together(starts, tolerance, steps, 1e-8, None, lenience), SAME, None)

    def together(
        self,
        starts: LocalFits,
        tolerance: float,
        steps: int,
        damping: float,
        groups: Array | None,
        lenience: float = 0.0,
    ) -> LocalFits:
        """Descend from all starts at once."""
        rows, linear = starts.rows, self.evaluator.linear

        def linearised(thetas: Array, which: Array) -> tuple[Array, Array]:
            return self.linearised(thetas, rows[which])

        if self.convex:
            return LocalFits(rows, *linear_least_squares(linearised, starts.thetas, self.low, self.high))
        lagging = (rows, lenience) if lenience and len(rows) > len(self.targets) else None
        low = lower_limits(starts.thetas, self.low, linear)
        task = (
            linearised,
            starts.thetas,
            low,
            self.high,
            tolerance,
            steps,
            damping,
            self.enough[rows],
            groups,
        )
        return LocalFits(
            rows, *levenberg(*task, linear=linear, seconds=self.seconds, kinks=True, lagging=lagging)
        )

    def explored(self, starts: LocalFits, steps: int, groups: Array | None = None) -> LocalFits:
        """Rough descents from cold starts, with the nonlinear parameters on the scale u = asinh(θ / knee).

        That scale is logarithmic above the knee. A start that is decades off then moves by factors, where a
        step in θ would overshoot to a bound. A parameter that may change sign has its knee at its start.
        """
        rows, linear, thetas = starts.rows, self.evaluator.linear, starts.thetas
        low, high = lower_limits(thetas, self.low, linear), self.high
        bent = ~linear & (thetas != 0)
        knee = np.where(bent, np.abs(thetas) * np.where((self.low < 0) & (high > 0), 1, _KNEE), 1.0)
        bottom, here, top = (np.where(bent, np.arcsinh(each / knee), each) for each in (low, thetas, high))

        def natural(u: Array, which: Array) -> Array:
            theta = np.where(bent[which], knee[which] * np.sinh(u), u)
            return np.minimum(np.maximum(theta, low[which]), high)

        def linearised(u: Array, which: Array) -> tuple[Array, Array]:
            r, slopes = self.linearised(natural(u, which), rows[which])
            return r, slopes * np.where(bent[which], knee[which] * np.cosh(u), 1.0)[:, None]

        tolerance = max(_ROUGH_TOLERANCE, 100 * self.precision)
        reach = np.where(bent, np.minimum(top - bottom, _LOG_REACH), top - bottom)
        task = (linearised, here, bottom, top, tolerance, steps, 1e-3, self.enough[rows], groups)
        u, values = levenberg(*task, linear=linear, reach=reach, seconds=self.seconds)
        reached = np.where(u <= bottom, low, np.where(u >= top, high, natural(u, np.arange(len(u)))))
        return LocalFits(rows, np.where(u == here, thetas, reached), values)

    def straightened(self, rows: Array, before: Array, after: Array) -> Array:
        """``after``, moved until its residuals are nearest to the linear prediction from ``before``."""
        r, slopes = self.linearised(before, rows)
        change = (np.nan_to_num(slopes, posinf=0, neginf=0) @ (after - before)[..., None])[..., 0]

        def misses(thetas: Array, which: Array) -> tuple[Array, Array]:
            found, slopes = self.linearised(thetas, rows[which])
            return found - (r + change)[which], slopes

        linear = self.evaluator.linear
        low, enough = lower_limits(after, self.low, linear), 1e-6 * (change**2).sum(axis=1)
        return levenberg(misses, after, low, self.high, 1e-2, 6, 1e-8, enough, linear=linear)[0]

    def distinct(self, found: LocalFits, closeness: float, preferred: Array | None) -> LocalFits:
        """The fits in order, less the hopeless ones and those with a better one's residuals."""
        if len(found.rows) == len(self.targets) and (found.rows[1:] > found.rows[:-1]).all():
            return found
        # Where the design leaves parameters undetermined, a preferred start keeps its place.
        ranked = found.values if preferred is None else found.values * (1 - 1e-9 * preferred)
        found = found.take(np.lexsort((ranked, found.rows)))
        found = found.take(found.leading | (found.values < _WORST * found.values[found.leading][found.rows]))
        if found.leading.all():
            return found
        r = self.residuals(found.thetas, found.rows)
        # Each pass keeps the best of what is left in every row, and strikes off all that resemble it.
        left, kept = np.arange(len(r)), list[Array]()
        while len(left) and len(kept) < self.most_fits:
            rows = found.rows[left]
            leaders = left[np.searchsorted(rows, rows)]
            kept.append(left[leaders == left])
            differs = ((r[left] - r[leaders]) ** 2).sum(axis=1) > closeness * found.values[left]
            left = left[differs & (leaders != left)]
        return found.take(np.sort(np.concatenate(kept)))

    def _sums(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        r = self.residuals(thetas, rows)
        sums = (r**2).sum(axis=1)
        return np.where(sums < np.inf, sums, np.inf), r


class DesignRegression(Regression):
    """A rival's fits to a design: the distance's residuals, each times the root of its point's weight."""

    def __init__(self, rival: Rival, points: Array, weights: Array, targets: Array) -> None:
        super().__init__(rival.evaluator, points, targets, rival.low, rival.high)
        self.rival, self._roots = rival, np.sqrt(weights)[:, None]
        self.convex, self.precision = rival.convex, rival.precision

    @property
    def settings(self) -> Array:
        samples = self.rival.space.samples(self.points)
        return samples.reshape(-1, samples.shape[-1])

    @property
    def cost(self) -> float:
        # Points that differ only in time share one trajectory.
        cost, count = self.evaluator.cost, len(self.points)
        for axis, name in enumerate(self.rival.space.names if self.evaluator.mesh else ()):
            sizes = np.unique(np.delete(self.points, axis, axis=1), axis=0, return_counts=True)[1]
            cost = min(cost, sum(self.evaluator.cost_of_samples(size, name) for size in sizes) / count)
        return cost

    def means(self, thetas: Array, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        return self.rival.means(self.points, thetas, columns)

    def misses(self, targets: Array, means: Array) -> Array:
        r = self.rival.residuals(self.points, targets, means) * self._roots
        return r.reshape(*r.shape[:-2], r.shape[-2] * r.shape[-1])

    def chain(self, targets: Array, means: Array, slopes: Array) -> tuple[Array, Array]:
        r, slopes = self.rival.residuals.chain(self.points, targets, means, slopes)
        r = (r * self._roots).reshape(len(r), -1)
        return r, (slopes * self._roots[..., None]).reshape(*r.shape, -1)
