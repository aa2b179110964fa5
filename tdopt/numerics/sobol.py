"""Sobol points.

SciPy has them too, but importing ``scipy.stats`` takes ten times as long as a typical solve, so it is
used only beyond the dimensions tabulated here.
"""

from functools import cache

import numpy as np

from tdopt.numerics.arrays import Array

_BITS = 30

# Primitive polynomials and first direction numbers of dimensions 2 to 16: Joe and Kuo's, as SciPy ships them.
_TABLE = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
    (61, (1, 3, 5, 5, 31)),
    (67, (1, 3, 3, 9, 7, 49)),
    (91, (1, 1, 1, 15, 21, 21)),
    (97, (1, 3, 1, 13, 27, 49)),
)


def sobol(size: int, dimension: int, seed: int | None = None) -> Array:
    """The first ``size`` points in the unit cube. A seed shifts their digits, and so off its faces."""
    digits = _digits(size, dimension)
    if seed is None:
        return digits / 2**_BITS
    return ((digits ^ np.random.default_rng(seed).integers(2**_BITS, size=dimension)) + 0.5) / 2**_BITS


def _digits(size: int, dimension: int) -> Array:
    doublings = max(size - 1, 0).bit_length()
    if dimension > len(_TABLE) + 1:
        from scipy.stats import qmc

        points = qmc.Sobol(dimension, scramble=False, bits=_BITS).random_base2(doublings)
        return (points[:size] * 2**_BITS).astype(np.int64)
    digits = np.zeros((1, dimension), dtype=np.int64)
    for bit in range(doublings):
        digits = np.vstack([digits, digits[::-1] ^ _directions()[:dimension, bit]])
    return digits[:size]


@cache
def _directions() -> Array:
    rows = [[1] * _BITS]
    for polynomial, first in _TABLE:
        row, degree = list(first), len(first)
        while len(row) < _BITS:
            entry = row[-degree]
            for back in range(1, degree + 1):
                entry ^= (polynomial >> (degree - back) & 1) * row[-back] << back
            row.append(entry)
        rows.append(row)
    return np.array(rows, dtype=np.int64) << np.arange(_BITS - 1, -1, -1)
