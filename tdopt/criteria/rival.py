"""One rival against everything that it is fitted to, so that its fits run as one batch."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tdopt.criteria.reference import Reference
from tdopt.criteria.residuals import Residuals
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import Memory
from tdopt.numerics.arrays import Array, lower_limits
from tdopt.parallel.workers import Workers
from tdopt.problem.space import Space

#: Points times parameter vectors in one batch, to bound the memory.
BATCH = 400_000


class Rival:
    """A rival model with its least-squares problems: a *row* for each comparison and prior sample.

    ``references`` maps the indices of this rival's comparisons to their references. For each row,
    ``comparison`` is that index, ``prior_row`` its place in the prior and ``shares`` its weight there.
    """

    def __init__(
        self,
        name: str,
        evaluator: Evaluator,
        bounds: Mapping[str, tuple[float, float]],
        references: Mapping[int, Reference],
        residuals: Residuals,
        workers: Workers,
    ) -> None:
        self.name, self.evaluator, self.references = name, evaluator, references
        self.residuals, self._memory = residuals, Memory(evaluator, workers)
        self.low, self.high = np.array([bounds[each] for each in evaluator.free]).reshape(-1, 2).T
        sizes = [len(reference.shares) for reference in references.values()]
        self.comparison = np.repeat(list(references), sizes)
        self.prior_row = np.concatenate([np.arange(size) for size in sizes])
        self.shares = np.concatenate([reference.shares for reference in references.values()])
        self.size = len(self.shares)
        #: Whether each fit is a linear least-squares problem.
        self.convex = not len(self.low) or (residuals.affine and bool(evaluator.linear.all()))
        self.precision = max(evaluator.precision, *(r.evaluator.precision for r in references.values()))

    def __getstate__(self) -> dict[str, Any]:
        """Workers are handed the targets that they need, and hand no work on."""
        return vars(self) | {"references": {}, "_memory": Memory(self.evaluator, Workers())}

    @property
    def space(self) -> Space:
        """The space of the problem. A worker's copy of the rival has none."""
        return next(iter(self.references.values())).problem.space

    def stepped(self, thetas: Array, changes: Array) -> Array:
        """``thetas + changes``, kept within the bounds."""
        return (thetas + changes).clip(lower_limits(thetas, self.low, self.evaluator.linear), self.high)

    def targets(self, points: Array) -> Array:
        """The references' means (row, point, response)."""
        return _joined([reference.means(points) for reference in self.references.values()])

    def means(self, points: Array, thetas: Array, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """The rival's means (vector, point, response), and their slopes by ``columns``."""
        return self._memory.evaluate(points, thetas, columns)

    def distances(self, points: Array, rows: Array, thetas: Array) -> Array:
        """The distance (vector, point) of each parameter vector from the target of its row."""
        return np.concatenate(list(self.distance_blocks(points, rows, thetas)), axis=1)

    def distance_blocks(self, points: Array, rows: Array, thetas: Array) -> Iterator[Array]:
        """The distances for consecutive stretches of ``points``."""
        step = max(1, BATCH // max(len(rows), self.size))
        for start in range(0, max(len(points), 1), step):
            some = points[start : start + step]
            yield self.residuals.distances(some, self.targets(some)[rows], self.means(some, thetas)[0])

    def linearised(self, points: Array, targets: Array, thetas: Array) -> tuple[Array, Array]:
        """The residuals (vector, point, term) from ``targets``, and their slopes by the parameters."""
        columns = tuple(range(points.shape[1], points.shape[1] + len(self.low)))
        return self.residuals.chain(points, targets, *self.means(points, thetas, columns))

    def slopes(
        self, points: Array, rows: Array, thetas: Array, factors: tuple[int, ...], by_parameters: bool
    ) -> tuple[Array, Array]:
        """The residuals, and their slopes by ``factors`` and then, if asked, by the parameters."""
        parameters = range(points.shape[1], points.shape[1] + len(self.low) * by_parameters)
        means, slopes = self.means(points, thetas, (*factors, *parameters))
        if not factors:
            return self.residuals.chain(points, self.targets(points)[rows], means, slopes)
        known = [reference.slopes(points, factors) for reference in self.references.values()]
        targets, target_slopes = (_joined(list(part))[rows] for part in zip(*known, strict=True))
        return self.residuals.chain(points, targets, means, slopes, target_slopes, factors)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
