"""A batch of fits from given starts, and its least-squares problems on arrays."""

from dataclasses import dataclass

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.numerics.least_squares import levenberg, linear_least_squares
from tdopt.problem.problem import Problem
from tdopt.solvers.solver import Solver

#: Local fits are kept up to this many times the best one's value, and up to this many in a row.
_WORST, _MOST = 10, 12


@dataclass(frozen=True, eq=False)
class FitRequest:
    """The design to fit to, and how hard to try. A fit may end after ``patience`` iterations."""

    solver: Solver
    problem: Problem | None  # for backends that take a Pyomo model
    seconds: float
    points: Array
    weights: Array
    tolerance: float
    patience: int
    exhaustive: bool  # follow even a start that seems headed for the best one's minimum


@dataclass(frozen=True, eq=False)
class Batch:
    """``rows`` gives each start's index in ``targets``, and in ``enough``, the values at which to stop.

    Starts that are ``warm`` are near a minimum already.
    """

    task: FitRequest
    targets: Array
    enough: Array
    rows: Array
    starts: Array
    warm: Array

    def piece(self, first: int, step: int) -> "Batch":
        """The batch of every ``step``-th row from ``first``."""
        own, span = self.rows % step == first, slice(first, None, step)
        return Batch(
            self.task,
            self.targets[span],
            self.enough[span],
            self.rows[own] // step,
            self.starts[own],
            self.warm[own],
        )


class LeastSquares:
    """The least-squares problems of one batch, on arrays."""

    def __init__(self, rival: Rival, batch: Batch) -> None:
        self._rivalry, self._batch, self._task = rival, batch, batch.task
        self._roots = np.sqrt(batch.task.weights)[:, None]

    def linearised(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        r, slopes = self._rivalry.linearised(self._task.points, self._batch.targets[rows], thetas)
        r = (r * self._roots).reshape(len(r), -1)
        return r, (slopes * self._roots[..., None]).reshape(*r.shape, -1)

    def residuals(self, thetas: Array, rows: Array) -> Array:
        points, rival = self._task.points, self._rivalry
        r = rival.residuals(points, self._batch.targets[rows], rival.means(points, thetas)[0])
        return (r * self._roots).reshape(len(r), -1)

    def together(
        self, starts: LocalFits, tolerance: float, iterations: int, damping: float, groups: Array | None
    ) -> LocalFits:
        """Solve from all starts at once."""
        rival = self._rivalry
        task = (
            lambda thetas, which: self.linearised(thetas, starts.rows[which]),
            starts.thetas,
            rival.low,
            rival.high,
        )
        if rival.convex:
            return LocalFits(starts.rows, *linear_least_squares(*task))
        enough = self._batch.enough[starts.rows]
        return LocalFits(starts.rows, *levenberg(*task, tolerance, iterations, damping, enough, groups))

    def scored(self, found: LocalFits) -> LocalFits:
        return LocalFits(found.rows, found.thetas, self._sums(found.thetas, found.rows)[0])

    def distinct(self, found: LocalFits, closeness: float, preferred: Array | None) -> LocalFits:
        """The fits in order, less the hopeless ones and those with a better one's residuals."""
        # Where the design leaves parameters undetermined, a warm start keeps its place.
        ranked = found.values if preferred is None else found.values * (1 - 1e-9 * preferred)
        found = found.take(np.lexsort((ranked, found.rows)))
        found = found.take(found.leading | (found.values < _WORST * found.values[found.leading][found.rows]))
        if found.leading.all():
            return found
        r = self.residuals(found.thetas, found.rows)
        keep = np.ones(len(found.rows), dtype=bool)
        for shift in range(1, np.bincount(found.rows).max()):
            near = ((r[shift:] - r[:-shift]) ** 2).sum(axis=1) <= closeness * found.values[shift:]
            keep[shift:] &= ~(near & (found.rows[shift:] == found.rows[:-shift]))
        found = found.take(keep)
        return found.take(np.arange(len(found.rows)) - np.flatnonzero(found.leading)[found.rows] < _MOST)

    def _sums(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        r = self.residuals(thetas, rows)
        return np.nan_to_num((r**2).sum(axis=1), nan=np.inf, posinf=np.inf), r
