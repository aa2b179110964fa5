"""A lower bound on a sum of squares over each box, by duality.

The residuals are enclosed as r = c + A z ± e, with z in the cube [-1, 1]ⁿ. For any vector u,

    |r|² = 2 u·r - |u|² + |r - u|²   and   u·r >= u·c - Σ|Aᵀu| - e·|u|.

So every u gives a bound D, and every residual with |r|² <= 1 lies within √(1 - D) of u. The best u is the
residual of the bounded least-squares problem. It is found only roughly: a poor u gives a weak bound,
never a false one. Arrays are shaped (..., box).
"""

from typing import NamedTuple

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.proofs.intervals.curves import ROUNDING

_ROUNDS = 4
#: The least ridge, which costs the bound no more than this for each variable.
_LEAST_RIDGE = 1e-7
#: A residual whose enclosure is wider than this says nothing of a sum near 1, and its square may overflow.
_WIDEST = 1e100


class Squares(NamedTuple):
    """What follows for each box. All but ``bound`` speak of its points where the sum is at most 1."""

    bound: Array
    #: The range of each residual, and of each entry of z.
    residuals: tuple[Array, Array]
    steps: tuple[Array, Array]
    #: The z with the least sum by the enclosures' lines, and the most that the sum can be there.
    best: Array
    promise: Array


def least_sum(centre: Array, slopes: Array, error: Array, low: Array, high: Array) -> Squares:
    """Bound |r|², where r (residual, box) also lies between ``low`` and ``high``."""
    size = abs(centre) + abs(slopes).sum(axis=0) + error
    usable = size < _WIDEST
    error = error + ROUNDING * (1 + len(centre) / 16) * size
    c, a, e = (np.where(usable, part, 0) for part in (centre, slopes, error))

    # Ridge regression, reweighted. Each ridge keeps one entry of z in the cube, and a residual counts for
    # less as its error grows.
    weights = usable / (1 + e * np.sqrt(len(c)))
    ridge = np.zeros((len(a), c.shape[1]))
    u, value, best = np.zeros_like(c), np.zeros(c.shape[1]), ridge
    for _ in range(_ROUNDS):
        inverse, z, ridge = _ridge_step(c, a, weights, ridge)
        trial = weights * (c + np.einsum("jib,jb->ib", a, z))
        length = np.sqrt((trial**2).sum(axis=0)) + 1e-300
        direction = trial / length
        reach = _least_product(direction, c, a, e)
        better = reach > value
        u, value = np.where(better, direction * reach, u), np.where(better, reach, value)
        best, used = np.fmin(np.fmax(z, -1), 1), weights
        weights = usable / (1 + e / (abs(direction) + 1e-12))
        weights = np.where(np.isnan(weights), used, weights)

    # A residual may also be kept away from u by its own range.
    away = (np.clip(u, low, high) - u) ** 2
    dual = value**2 * (1 - 64 * ROUNDING)
    bound = np.fmax(dual + away.sum(axis=0), (np.clip(0, low, high) ** 2).sum(axis=0))
    radius = np.sqrt(np.maximum(1 - dual - away.sum(axis=0) + away, 0)) + ROUNDING
    nearest = np.sqrt(np.maximum(1 - dual, 0)) + ROUNDING
    promise = ((abs(centre + np.einsum("jib,jb->ib", slopes, best)) + error) ** 2).sum(axis=0)
    steps = _step_ranges(np.einsum("jkb,kib->jib", inverse, a * used), c - u, a, e, nearest)
    return Squares(bound, (u - radius, u + radius), steps, best, promise)


def _least_product(u: Array, c: Array, a: Array, e: Array) -> Array:
    """The least that u·r can be."""
    return (u * c - abs(u) * e).sum(axis=0) - abs(np.einsum("jib,ib->jb", a, u)).sum(axis=0)


def _ridge_step(c: Array, a: Array, weights: Array, ridge: Array) -> tuple[Array, Array, Array]:
    """The inverse of the normal equations and their solution z, after each ridge has been set in turn.

    1/zⱼ is linear in its own ridge, so the ridge that brings |zⱼ| to 1 has a closed form, and the formula
    of Sherman and Morrison updates the rest.
    """
    weighted, diagonal = a * weights, np.arange(len(a))
    normal = np.einsum("jib,kib->jkb", weighted, a)
    normal[diagonal, diagonal] += ridge + _LEAST_RIDGE + 1e-15 * normal[diagonal, diagonal]
    inverse, ridge = inverted(normal), ridge.copy()
    z = np.zeros_like(ridge)
    for _ in range(2):  # The second pass mends the rounding of the first.
        slope = np.einsum("jib,ib->jb", weighted, c + np.einsum("jib,jb->ib", a, z)) + ridge * z
        z -= np.einsum("jkb,kb->jb", inverse, slope)
    for j in diagonal:
        column = inverse[j].copy()
        change = np.fmax((abs(z[j]) - 1) / column[j], -ridge[j])
        factor = column * (change / (1 + change * column[j]))
        z -= factor * z[j]
        inverse -= factor[:, None] * column
        ridge[j] += change
    return inverse, z, ridge


def inverted(matrices: Array) -> Array:
    """The inverses of positive definite matrices (row, column, box), by Gauss and Jordan's elimination."""
    result = matrices.copy()
    for j in range(len(result)):
        pivot = 1 / result[j, j]
        row, column = result[j] * pivot, result[:, j].copy()
        result -= column[:, None] * row
        result[j], result[:, j], result[j, j] = row, -column * pivot, pivot
    return result


def _step_ranges(rows: Array, offset: Array, a: Array, e: Array, radius: Array) -> tuple[Array, Array]:
    """The range of z, given that offset + A z ± e lies within ``radius`` of 0.

    ``rows`` is about the inverse of A, so that each of its products with that vector singles out one zⱼ.
    """
    diagonal = np.arange(len(a))
    mixed = np.einsum("jib,kib->jkb", rows, a)
    own = mixed[diagonal, diagonal].copy()
    mixed[diagonal, diagonal] = 0
    middle = -(rows * offset).sum(axis=1)
    spread = abs(mixed).sum(axis=1) + (abs(rows) * e).sum(axis=1) + np.sqrt((rows**2).sum(axis=1)) * radius
    own = np.where(own > 1e-6, own, np.nan)
    spread *= 1 + 64 * ROUNDING
    return np.fmax((middle - spread) / own, -1), np.fmin((middle + spread) / own, 1)
