"""Points spread over the unit cube, with more of them where optimal designs tend to lie: near its faces."""

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.numerics.sobol import sobol

#: A line reaches this many decades towards each of its ends.
_DECADES = 8
#: A shorter line needs all its points for even steps.
_GRADED_FROM = 60


def unit_points(size: int, dimension: int) -> Array:
    """``size`` points (point, dimension). Always the same ones."""
    return _line(size) if dimension == 1 else _cube(size, dimension)


def _line(size: int) -> Array:
    """Even steps, and in a large sample geometric ones towards both ends, where models change fastest."""
    extra = size // 10 if size >= _GRADED_FROM else 0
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
