"""The two discretisations of the semi-infinite problem: candidate points, and parameter vectors."""

from dataclasses import dataclass

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture, RivalMixture, Starts
from tdopt.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Cut:
    """A parameter vector for each row of one comparison. No design's value there exceeds its distance."""

    rival: int
    comparison: int
    rows: Array
    thetas: Array


class Cuts:
    """``distances`` holds each cut's distance at each of ``points``. None is computed twice."""

    def __init__(self, criterion: Criterion, points: Array) -> None:
        self.criterion, self.points = criterion, points
        self.cuts: list[Cut] = []
        self.distances = np.empty((0, len(points)))

    @property
    def comparisons(self) -> Array:
        return np.array([cut.comparison for cut in self.cuts])

    def add_points(self, points: Array) -> None:
        """Add those of ``points`` that are new."""
        known = {point.tobytes() for point in self.points}
        new = points[
            [k for key, k in {p.tobytes(): k for k, p in enumerate(points)}.items() if key not in known]
        ]
        if len(new):
            self.points = np.concatenate([self.points, new])
            self.distances = np.hstack([self.distances, self._distances(self.cuts, new)])

    def add(self, parts: Starts) -> None:
        """For each comparison, add a cut from every row's first vector, one from the second, and so on."""
        known = {(cut.comparison, cut.thetas.tobytes()) for cut in self.cuts}
        new = []
        for number, (rival, part) in enumerate(zip(self.criterion.rivals, parts, strict=True)):
            order = np.argsort(part.rows, kind="stable")
            first = np.searchsorted(part.rows[order], np.arange(rival.size))
            counts = np.bincount(part.rows)
            for comparison in rival.references:
                rows = np.flatnonzero(rival.comparison == comparison)
                for rank in range(counts[rows].max()):
                    thetas = part.thetas[order[first[rows] + np.where(rank < counts[rows], rank, 0)]]
                    if (comparison, thetas.tobytes()) not in known:
                        new.append(Cut(number, comparison, rows, thetas))
        self.cuts += new
        self.distances = np.vstack([self.distances, self._distances(new, self.points)])

    def add_best(self, fit: FittedDesign) -> None:
        """Add the cut of a design's best fits."""
        self.add(fit.mixture.by_rival)

    def keep(self, cuts: Array, points: Array) -> None:
        """Drop all but the chosen cuts and points."""
        self.cuts = [cut for cut, kept in zip(self.cuts, cuts, strict=True) if kept]
        self.points, self.distances = self.points[points], self.distances[cuts][:, points]

    def mixture(self, shares: Array, emphasis: Array) -> Mixture:
        """The cuts mixed by ``shares``, which sum to 1 within each comparison."""
        by_rival = []
        for number in range(len(self.criterion.rivals)):
            used = [
                (cut, share)
                for cut, share in zip(self.cuts, shares, strict=True)
                if cut.rival == number and share
            ]
            rows, thetas = (
                np.concatenate(part) for part in zip(*((c.rows, c.thetas) for c, _ in used), strict=True)
            )
            by_rival.append(
                RivalMixture(rows, thetas, np.concatenate([np.full(len(c.rows), share) for c, share in used]))
            )
        return Mixture(tuple(by_rival), emphasis)

    def _distances(self, cuts: list[Cut], points: Array) -> Array:
        table = np.empty((len(cuts), len(points)))
        for number, rival in enumerate(self.criterion.rivals):
            own = [k for k, cut in enumerate(cuts) if cut.rival == number]
            if own and len(points):
                rows = np.concatenate([cuts[k].rows for k in own])
                thetas = np.concatenate([cuts[k].thetas for k in own])
                firsts = np.cumsum([0, *(len(cuts[k].rows) for k in own[:-1])])
                blocks = rival.distance_blocks(points, rows, thetas)
                table[own] = np.hstack(
                    [np.add.reduceat(rival.shares[rows, None] * b, firsts) for b in blocks]
                )
        return table
