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

#: Most boxes need one or two rounds of reweighting. Those that need more than this are split instead.
_ROUNDS = 8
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

    u, value, best, rows = _dual_vectors(c, a, e, usable)

    # A residual may also be kept away from u by its own range.
    away = (np.clip(u, low, high) - u) ** 2
    dual = value**2 * (1 - 64 * ROUNDING)
    bound = np.fmax(dual + away.sum(axis=0), (np.clip(0, low, high) ** 2).sum(axis=0))
    radius = np.sqrt(np.maximum(1 - dual - away.sum(axis=0) + away, 0)) + ROUNDING
    nearest = np.sqrt(np.maximum(1 - dual, 0)) + ROUNDING
    promise = ((abs(centre + np.einsum("jib,jb->ib", slopes, best)) + error) ** 2).sum(axis=0)
    steps = _step_ranges(rows, c - u, a, e, nearest)
    return Squares(bound, (u - radius, u + radius), steps, best, promise)


def _dual_vectors(c: Array, a: Array, e: Array, usable: Array) -> tuple[Array, Array, Array, Array]:
    """For each box: u, its length, a z that is about the best, and rows that about invert A.

    It is ridge regression, reweighted. Each ridge keeps one entry of z in the cube, and a residual counts for
    less as its error grows. A box drops out once it is ruled out, or has little more to gain.
    """
    u, value, best, rows = np.zeros_like(c), np.zeros(c.shape[1]), np.zeros_like(a[:, 0]), np.zeros_like(a)
    weights, ridge = usable / (1 + e * np.sqrt(len(c))), np.full_like(best, _LEAST_RIDGE)
    left = np.arange(len(value))
    for _ in range(_ROUNDS):
        trial, z, inverse, rows[..., left] = _ridge_regression(c, a, weights, ridge)
        direction = trial / (np.sqrt((trial**2).sum(axis=0)) + 1e-300)
        reach = _least_product(direction, c, a, e)
        better = reach > value[left]
        u[:, left[better]], value[left[better]] = (direction * reach)[:, better], reach[better]
        best[:, left] = inside = np.fmin(np.fmax(z, -1), 1)

        reached = (np.maximum(abs(c + np.einsum("jib,jb->ib", a, inside)) - e, 0) ** 2).sum(axis=0)
        proved = value[left] ** 2
        going = (proved < 1 - _LEAST_RIDGE * 50) & (reached - proved > 0.3 * (1 - proved))
        if not going.any():
            break
        weights = usable / (1 + e / (abs(direction) + 1e-12))
        c, a, e, usable, weights, ridge, z, inverse, left = (
            part.compress(going, axis=-1) for part in (c, a, e, usable, weights, ridge, z, inverse, left)
        )
        ridge = _next_ridges(ridge, z, inverse)
    return u, value, best, rows


def _least_product(u: Array, c: Array, a: Array, e: Array) -> Array:
    """The least that u·r can be."""
    return (u * c - abs(u) * e).sum(axis=0) - abs(np.einsum("jib,ib->jb", a, u)).sum(axis=0)


def _ridge_regression(c: Array, a: Array, weights: Array, ridge: Array) -> tuple[Array, Array, Array, Array]:
    """Minimise Σ weights (c + A z)² + Σ ridge z², by Gram and Schmidt's method.

    Returns the weighted residual, z, the inverse of the normal equations, and the matrix that takes c to -z.
    The normal equations themselves would square a condition that is often 1e8.
    """
    n, diagonal, root = len(c), np.arange(len(a)), np.sqrt(weights)
    basis = np.zeros((len(a) + 1, n + len(a), c.shape[1]))
    basis[:-1, :n], basis[-1, :n] = a * root, c * root
    basis[diagonal, n + diagonal] = np.sqrt(ridge)
    for j in diagonal:
        column = basis[j, : n + j + 1]
        column /= np.sqrt(np.einsum("ib,ib->b", column, column))
        later = basis[j + 1 :, : n + j + 1]
        later -= np.einsum("kib,ib->kb", later, column)[:, None] * column
    residual = basis[-1]
    for column in basis[-2::-1]:  # A second pass makes it orthogonal to working precision.
        residual -= np.einsum("ib,ib->b", residual, column) * column
    factor = basis[:-1, n:] / np.sqrt(ridge)
    inverse, rows = (
        np.einsum("ljb,lkb->jkb", factor, factor),
        np.einsum("ljb,lib->jib", factor, basis[:-1, :n] * root),
    )
    return residual[:n] * root, residual[n:] / np.sqrt(ridge), inverse, rows


def _next_ridges(ridge: Array, z: Array, inverse: Array) -> Array:
    """Ridges that hold the entries of z outside the cube on its faces: a step of an active-set method.

    Raising the ridges by Δ moves z to s where z - s = inverse Δ s. An entry whose ridge would fall below 0
    is let go, and the rest are solved for again.
    """
    side, identity = np.sign(z), np.eye(len(z))[..., None]
    held = (abs(z) > 1) | (ridge > _LEAST_RIDGE)
    for _ in range(2):
        block = np.where(held[:, None] & held, inverse, identity)
        ridges = ridge + side * np.einsum("jkb,kb->jb", inverted(block), held * (z - side))
        held &= ridges > _LEAST_RIDGE
    return np.where(held, np.minimum(ridges, _WIDEST), _LEAST_RIDGE)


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
