"""Small operations on arrays that several layers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: The limit of a parameter that tends to 0. At 0 itself a model may jump or fail, as 0^n and x/(K + x) do.
NEAR_ZERO = 1e-100
#: A parameter is on a bound within this share of it, which covers what an interior-point solver leaves.
_ON_BOUND = 1e-8


def thinned(entries: Array, most: int) -> Array:
    """At most ``most`` of the entries, evenly spread."""
    return entries[np.linspace(0, len(entries) - 1, min(most, len(entries))).round().astype(int)]


def on_bounds(thetas: Array, low: Array, high: Array) -> Array:
    """Whether each parameter sits on one of its bounds."""
    return on_bound(thetas, low) | on_bound(thetas, high)


def on_bound(thetas: Array, bound: Array) -> Array:
    """Whether each parameter sits on ``bound``. The other plays no part: 1e-9 is well inside [0, 1e6]."""
    return np.abs(thetas - bound) <= _ON_BOUND * np.abs(bound) + NEAR_ZERO


def lower_limits(thetas: Array, low: Array, linear: Array) -> Array:
    """How low a step from ``thetas`` may go: to the bounds, but from above 0 only to ``NEAR_ZERO``."""
    return np.where((low == 0) & ~linear & (thetas > 0), np.minimum(thetas, NEAR_ZERO), low)


def eigenpairs(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of symmetric matrices, with 0 for an entry that overflowed."""
    return np.linalg.eigh(np.where(np.abs(matrices) < 1e150, matrices, 0.0))


def comparable_slopes(means: Array, slopes: Array, widths: Array, precision: float) -> Array:
    """Slopes (..., point, response, parameter) as matrices whose rank does not depend on any unit."""
    sizes = np.nan_to_num(np.abs(means), posinf=0).max(axis=-2, keepdims=True)
    relative = np.nan_to_num(slopes, posinf=0, neginf=0) * widths / np.where(sizes > 0, sizes, 1)[..., None]
    flat = relative.reshape(*means.shape[:-2], means.shape[-2] * means.shape[-1], len(widths))
    norms = np.abs(flat).max(axis=-2, keepdims=True)
    return flat / np.where(norms > 100 * precision, norms, np.inf)


def rank(matrices: Array, precision: float) -> Array:
    """The rank of ``comparable_slopes`` of a model with this ``precision``."""
    if not matrices.shape[-1]:
        return np.zeros(matrices.shape[:-2], dtype=int)
    singular = np.linalg.svd(matrices, compute_uv=False)
    return (singular > max(1e-9, 10 * precision ** (2 / 3)) * singular[..., :1]).sum(axis=-1)
