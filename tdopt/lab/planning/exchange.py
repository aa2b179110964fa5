"""The best design with a whole number of runs at each point.

Any fit of the rivals gives a *cut*: no design is worth more than its runs' distances under that fit.
So most exchanges are ruled out by the cuts met so far, and only the most promising one is ever fitted.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.lab.planning.lattice import Lattice
from tdopt.lab.planning.past_runs import PastRuns
from tdopt.lab.planning.rounding import designs_above, efficient_rounding, moves
from tdopt.numerics.arrays import Array
from tdopt.roles.point.peaks import climb

#: The estimated microseconds that one search may spend on fits, and on one cut's heights.
_MICROSECONDS, _MICROSECONDS_A_CUT = 4_000_000, 30_000
#: Each setting costs the test degrees of freedom. So, except on a small lattice, a new one must add a
#: share to the value, and a larger one beyond the optimal design's settings that have not been run yet.
_PRICE, _PRICE_BEYOND = 1e-4, 1e-2
_SMALL_LATTICE = 150


def exact_design(
    past: PastRuns, lattice: Lattice, optimum: FittedDesign, runs: int
) -> tuple[Array, Array, FittedDesign]:
    """The points and counts of ``runs`` runs that add most to the past ones, and a thorough fit."""
    search = _Search(past, lattice, optimum, runs)
    starts = search.starts()
    rounded = next(starts)
    best = max((search.exchange(start) for start in chain([rounded], starts)), key=search.merit)
    if search.is_complete:
        best = search.enumerate(best)
    else:
        for _ in range(8):
            before = search.merit(best)
            best = search.exchange(search.widen(best))
            if search.merit(best) < before + 10 * search.resolution:
                break
    if search.merit(best) <= 0:
        # Nothing separates the models yet, so the best that these runs can do is begin the optimal design.
        best = search.confirm(rounded)
    used = np.flatnonzero(best)
    used = used[np.lexsort(search.points[used].T[::-1])]
    return search.points[used], best[used], search.fits[_key(best)]


class _Search:
    """A design is a count for each of ``points``. ``heights`` (cut, point) and ``bases`` are the cuts."""

    def __init__(self, past: PastRuns, lattice: Lattice, optimum: FittedDesign, runs: int) -> None:
        self.past, self.lattice, self.optimum, self.runs = past, lattice, optimum, runs
        criterion = self.criterion
        self.points, self.heights, self.bases = optimum.points[:0], np.empty((0, 0)), np.empty(0)
        self.mixtures: list[Mixture] = []
        self.fits: dict[bytes, FittedDesign] = {}
        self.checked: set[bytes] = set()
        self.is_new = np.empty(0, dtype=int)

        listed, affordable = lattice.listed, _MICROSECONDS_A_CUT / criterion.cost
        self.is_complete = listed is not None and len(listed) <= np.clip(affordable, _SMALL_LATTICE, 2000)
        is_small = listed is not None and len(listed) <= _SMALL_LATTICE
        total = optimum.value * (runs + past.runs)
        self.resolution = total * max(1e-10 if self.is_complete else 1e-7, 100 * criterion.precision)
        prices = (0.0, 0.0) if is_small else (_PRICE, _PRICE_BEYOND)
        self.price, self.price_beyond = (max(p * optimum.value * runs, 3 * self.resolution) for p in prices)
        self.lacking = np.count_nonzero(past.runs_near(optimum.points) == 0)
        self._cut(optimum.mixture)
        rounded = lattice.nearest(optimum.points)
        found = ~np.isnan(rounded[:, 0])
        self.weights = np.bincount(self._add(rounded[found]), optimum.weights[found])
        if listed is not None and self.is_complete:
            self._add(listed)
        else:
            self._add(lattice.neighbours(self.points) if found.any() else lattice.sample(64))
            self._add(lattice.sample(int(np.clip(affordable / 10, 8, 30))))
            self._add(past.repeatable(lattice))
        one_fit = 2000 + criterion.cost * (30 * (len(optimum.points) + len(past.points)) + len(self.points))
        self.budget = int(np.clip(_MICROSECONDS / one_fit, 60, 1000))

    @property
    def criterion(self) -> Criterion:
        """The scorer's, whose mesh a thorough fit may refine."""
        return self.past.scorer.criterion

    def starts(self) -> Iterator[Array]:
        """The rounded optimum, less what has been run, then random designs while half the budget is left."""
        weights = self._padded(self.weights) if self.weights.any() else np.ones(len(self.points))
        weights = weights / weights.sum()
        wanted = (self.runs + self.past.runs) * weights - self.past.runs_near(self.points)
        yield efficient_rounding(wanted.clip(min=0) if wanted.max() > 0 else weights, self.runs)
        random, support = np.random.default_rng(0), np.count_nonzero(weights)
        for start in range(6 if self.runs < 3 * support else 2 if self.runs < 10 * support else 0):
            if 2 * len(self.fits) < self.budget:
                spread = weights if start % 2 == 0 else (weights + 1 / len(weights)) / 2
                yield random.multinomial(self.runs, spread / spread.sum())

    def merit(self, counts: Array) -> float:
        """The tightest cut less the price of the points. For a fitted design that is its true worth."""
        counts = self._padded(counts)
        return float((self.bases + self.heights @ counts).min() - self._cost(self.is_new @ (counts > 0)))

    def exchange(self, counts: Array) -> Array:
        """Move runs from one point to another for as long as that pays, and confirm by a thorough fit."""
        counts = self._padded(counts)
        self._fit(counts, self.optimum)
        while True:
            merit = self.merit(counts)
            tightest = (self.bases + self.heights @ counts).argmin()
            better = self._better(counts, counts, *moves(counts, self.heights[tightest], self.price_beyond))
            if better is not None:
                counts = better
            elif self.merit(self.confirm(counts)) >= merit - self.resolution:
                return counts

    def enumerate(self, counts: Array) -> Array:
        """The best of all the designs that the cuts leave, if they are few enough to list."""
        while len(self.fits) < self.budget:
            merit = self.merit(counts)
            cuts = np.unique(np.r_[0, np.argsort(self.bases + self.heights @ counts)[:24]])
            needed = merit + self.resolution - self.bases[cuts]
            listed = designs_above(self.heights[cuts], needed, self.runs)
            if listed is None:
                break
            where = np.broadcast_to(listed[0], listed[1].shape)
            better = self._better(counts, 0 * counts, where, listed[1])
            if better is None:
                break
            counts = max(counts, self.exchange(better), key=self.merit)
        return counts

    def widen(self, counts: Array) -> Array:
        """Add the points to which the design's own would like to move, and the peaks of its distance."""
        support, mixture = self.points[np.flatnonzero(counts)], self.fits[_key(counts)].mixture
        tops, _ = climb(self.criterion, mixture, support, self.criterion.sensitivity(support, mixture), 1e-6)
        between = [support + share * (tops - support) for share in (1, 0.7, 0.4, 0.1)]
        if len(self.checked) < 8 and self.criterion.cost < 50:
            between.append(self.past.scorer.peaks(mixture)[0][: 2 * len(support)])
        rounded = self.lattice.nearest(np.concatenate(between))
        self._add(np.r_[rounded[~np.isnan(rounded[:, 0])], self.lattice.neighbours(support)])
        self.budget = max(self.budget, len(self.fits) + len(support))
        return counts

    def confirm(self, counts: Array) -> Array:
        """The same design, once its fits have started from everywhere."""
        if _key(counts) not in self.checked:
            self.checked.add(_key(counts))
            self._fit(counts, None)
        return counts

    def _better(self, counts: Array, base: Array, where: Array, changes: Array) -> Array | None:
        """The first design ``base`` + ``changes`` to beat ``counts``, trying the most promising first."""
        target, near = self.merit(counts) + self.resolution, self.fits[_key(counts)]
        opened = (base[where] + changes > 0) * 1 - (base[where] > 0)
        costs = self._cost(self.is_new @ (base > 0) + (opened * self.is_new[where]).sum(axis=1))
        alive, bounds = np.arange(len(where)), np.full(len(where), np.inf)
        pending = np.argsort(self.bases + self.heights @ counts)
        while True:
            for cuts in np.array_split(pending, [1, 4, *range(12, len(pending), 16)]):
                heights = self.heights[cuts]
                gains = np.einsum("cdk,dk->cd", heights[:, where[alive]], changes[alive])
                reach = ((self.bases[cuts] + heights @ base)[:, None] + gains).min(axis=0, initial=np.inf)
                bounds = np.minimum(bounds, reach - costs[alive])
                alive, bounds = alive[bounds > target], bounds[bounds > target]
            if not len(alive) or len(self.fits) >= self.budget:
                return None
            best, trial, known = bounds.argmax(), base.copy(), len(self.bases)
            trial[where[alive[best]]] += changes[alive[best]]
            self._fit(trial, near)
            if self.merit(trial) > target:
                return trial
            bounds[best], pending = -np.inf, np.arange(known, len(self.bases))

    def _cost(self, settings: Array) -> Array:
        beyond = np.maximum(settings - self.lacking, 0)
        return self.price * (settings - beyond) + self.price_beyond * beyond

    def _fit(self, counts: Array, near: FittedDesign | None) -> None:
        key, used = _key(counts), np.flatnonzero(counts)
        if near is None or key not in self.fits:
            fit = self.past.score(self.points[used], counts[used], near)
            self.fits[key] = min(fit, self.fits.get(key, fit), key=lambda each: each.value)
            self._cut(fit.mixture)

    def _cut(self, mixture: Mixture) -> None:
        self.mixtures.append(mixture)
        self.heights = np.vstack([self.heights, self._heights(self.points, mixture)])
        self.bases = np.append(self.bases, self.past.distance(mixture))

    def _heights(self, points: Array, mixture: Mixture) -> Array:
        heights = self.criterion.sensitivity(points, mixture) if len(points) else np.empty(0)
        return np.fmin(heights, 1e6 * self.optimum.value * (self.runs + self.past.runs))

    def _add(self, points: Array) -> Array:
        """Take in the points that are new, and give the index of each."""
        known = {point: index for index, point in enumerate(map(tuple, self.points.tolist()))}
        indices = [known.setdefault(point, len(known)) for point in map(tuple, points.tolist())]
        new = np.array(list(known)[len(self.points) :]).reshape(-1, self.points.shape[1])
        self.points = np.r_[self.points, new]
        self.heights = np.c_[self.heights, [self._heights(new, mixture) for mixture in self.mixtures]]
        self.is_new = np.r_[self.is_new, ~self.past.holds(new)]
        return np.array(indices, dtype=int)

    def _padded(self, entries: Array) -> Array:
        return np.pad(entries, (0, len(self.points) - len(entries)))


def _key(counts: Array) -> bytes:
    return np.trim_zeros(counts, "b").tobytes()
