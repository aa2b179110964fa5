"""What the search for whole runs knows so far: the points in play, the fits made, and the cuts they give.

Any fit of the rivals gives a *cut*: no design is worth more than its runs' distances under that fit. So most
designs are ruled out by the cuts met so far, without a fit of their own.
"""

import numpy as np

from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.lab.planning.exact.aims import Aim
from tdopt.lab.planning.exact.past_runs import PastRuns
from tdopt.numerics.arrays import Array

#: Where a fitted rival fails, its distance is infinite. This multiple of a usual one keeps the sums finite.
_TALLEST = 1e15
#: Another fit has come nearer than a design's own if it is lower by this share, which is no rounding error.
_NEARER = 1e-6


class Cuts:
    """A design is a count for each of ``points``. Cut c bounds its worth by bases[c] + heights[c] @ counts.

    ``bases`` are the past runs' parts. ``costs`` are those of one run at each point, and ``is_new`` is 1
    where no past run has been.
    """

    def __init__(self, past: PastRuns, aim: Aim, optimum: FittedDesign) -> None:
        self._past, self._aim = past, aim
        self.points, self.costs, self.is_new = optimum.points[:0], np.empty(0), np.empty(0, dtype=int)
        self.heights, self.bases = np.empty((0, 0)), np.empty(0)
        self._sources: list[tuple[FittedDesign, Mixture]] = []
        #: For each design that has been fitted, the index of its own cut.
        self._own: dict[bytes, int] = {}
        self._confirmed: set[bytes] = set()
        self._cut(optimum)

    def __len__(self) -> int:
        return len(self.bases)

    def add(self, points: Array) -> Array:
        """Take in the points that are new, and give the index of each."""
        known = {point: index for index, point in enumerate(map(tuple, self.points.tolist()))}
        indices = [known.setdefault(point, len(known)) for point in map(tuple, points.tolist())]
        if len(known) > len(self.points):
            new = np.array(list(known)[len(self.points) :])
            costs = self._past.scorer.criterion.residuals.costs(new)
            self.heights = np.c_[self.heights, [self._heights(new, costs, each) for _, each in self._sources]]
            self.points, self.costs = np.r_[self.points, new], np.r_[self.costs, costs]
            self.is_new = np.r_[self.is_new, ~self._past.holds(new)]
        return np.array(indices, dtype=int)

    def padded(self, entries: Array) -> Array:
        """``entries`` with a 0 for each point that has come in since."""
        return np.pad(entries, (0, len(self.points) - len(entries)))

    def bounds(self, counts: Array) -> Array:
        """Each cut's bound on a design. For one that has been fitted, the least is its worth."""
        return np.asarray(self.bases + self.heights[:, : len(counts)] @ counts)

    def tightest(self, counts: Array) -> tuple[FittedDesign, Mixture]:
        """The fit that comes nearest to the reference in this design, and its mixture."""
        return self._sources[self.bounds(counts).argmin()]

    def fit(self, counts: Array) -> None:
        """Fit the rivals to a design from the nearest fit so far, unless that has been done."""
        if _key(counts) not in self._own:
            self._score(counts, is_global=False)

    def confirm(self, counts: Array) -> None:
        """Fit the rivals to a design by the global search, unless that has been done."""
        if not self.is_confirmed(counts):
            self._score(counts, is_global=True)
            self._confirmed.add(_key(counts))

    def is_confirmed(self, counts: Array) -> bool:
        return _key(counts) in self._confirmed

    def best_fit(self, counts: Array) -> FittedDesign:
        """The design's own fit, mended if another design's fit has since come nearer."""
        own, bounds = self._own.get(_key(counts)), self.bounds(counts)
        if own is None or bounds.min() < bounds[own] * (1 - _NEARER):
            self._score(counts, is_global=self.is_confirmed(counts))
        return self._sources[self._own[_key(counts)]][0]

    def _score(self, counts: Array, is_global: bool) -> None:
        key, used = _key(counts), np.flatnonzero(counts)
        near = [self.tightest(counts)[0], *([self._sources[self._own[key]][0]] if key in self._own else [])]
        self._cut(self._past.score(self.points[used], counts[used], near, is_global))
        self._own[key] = len(self) - 1

    def _cut(self, fit: FittedDesign) -> None:
        mixture = self._aim.mixture(fit)
        heights, base = self._heights(self.points, self.costs, mixture), self._past.distance(mixture)
        self._sources.append((fit, mixture))
        self.heights, self.bases = np.vstack([self.heights, heights]), np.append(self.bases, base)

    def _heights(self, points: Array, costs: Array, mixture: Mixture) -> Array:
        """The distance of one run at each point. The criterion's own is per unit of cost."""
        if not len(points):
            return np.empty(0)
        per_cost = self._past.scorer.criterion.sensitivity(points, mixture)
        return np.asarray(costs * np.fmin(per_cost, _TALLEST * self._aim.scale))


def _key(counts: Array) -> bytes:
    return np.trim_zeros(counts, "b").tobytes()
