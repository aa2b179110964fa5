"""A design: experiments, and the share of the runs that each gets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.checks import assign, shares
from tdopt.numerics.arrays import Array
from tdopt.problem.settings import settings_table
from tdopt.problem.space import Space


@dataclass(frozen=True, init=False)
class Design:
    """Points with weights. Iterating gives ``(point, weight)`` pairs.

    ``points`` is a column per factor, ``{"x": [1, 2]}``, or a list of rows, ``[{"x": 1}, {"x": 2}]``.
    A named level is given by its name. ``weights`` may be counts: they are normalised, and equal if left out.
    """

    points: tuple[dict[str, Any], ...]
    weights: tuple[float, ...]

    def __init__(self, points: Any, weights: Any = None) -> None:
        # Where the only factor has fixed samples, a run has nothing to set, and its point is empty.
        is_empty = isinstance(points, list | tuple) and len(points) > 0 and all(map(_is_empty, points))
        columns = {} if is_empty else settings_table(points, "the design")
        rows = (
            [()] * len(points)
            if is_empty
            else list(zip(*(c.tolist() for c in columns.values()), strict=True))
        )
        normalised = shares(weights, len(rows), "the design")
        # Weights that sum to 1 already stay as they are, so that a saved design loads to the last digit.
        if weights is not None and np.allclose(normalised, weights, rtol=1e-12, atol=0):
            normalised = np.array(weights, dtype=float)
        points = tuple(dict(zip(columns, row, strict=True)) for row in rows)
        assign(self, points=points, weights=tuple(normalised.tolist()))

    def __iter__(self) -> Iterator[tuple[dict[str, Any], float]]:
        return zip(self.points, self.weights, strict=True)

    def __len__(self) -> int:
        return len(self.points)

    def arrays(self, space: Space) -> tuple[Array, Array]:
        """The points as rows in the order of the space's factors, and the weights."""
        if not self.points[0] and not space.names:
            return np.empty((len(self), 0)), np.array(self.weights)
        return space.rows(settings_table(self.points, "the design"), "the design"), np.array(self.weights)


def _is_empty(point: Any) -> bool:
    return isinstance(point, Mapping) and not point
