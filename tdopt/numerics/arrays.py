"""Small operations on arrays that several layers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def thinned(entries: Array, most: int) -> Array:
    """At most ``most`` of the entries, evenly spread."""
    return entries[np.linspace(0, len(entries) - 1, min(most, len(entries))).round().astype(int)]


def on_bounds(thetas: Array, low: Array, high: Array) -> Array:
    """Whether each parameter sits on one of its bounds."""
    return np.isclose(thetas, low, rtol=1e-10, atol=0) | np.isclose(thetas, high, rtol=1e-10, atol=0)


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
