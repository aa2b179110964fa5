"""The small quadratic programs behind second-order steps."""

import daqp
import numpy as np

from tdopt.numerics.arrays import Array

#: The curvature given to variables that stand for a minimum or maximum: the solver needs strict convexity.
EPIGRAPH = 0.05
#: The share of its diagonal that is added to a curvature, so that rounding cannot make it indefinite.
RIDGE = 1e-13
_EQUALITY = 5  # DAQP's flag
_UNBOUNDED = 1e30


def maximise(
    gradient: Array,
    curvature: Array,
    low: Array,
    high: Array,
    rows: Array,
    limits: Array,
    equalities: int = 0,
) -> tuple[Array, Array] | None:
    """The v within bounds that maximises gradient·v - ½ v·curvature·v, and the multipliers of the rows.

    ``rows @ v <= limits``, with equality in the first ``equalities``. None if the solver fails.
    """
    scale = np.sqrt(np.diag(curvature))
    rows = rows / scale
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1
    upper = np.concatenate([high * scale, limits / norms]).clip(max=_UNBOUNDED)
    lower = np.full(len(upper), -_UNBOUNDED)
    lower[: len(scale)] = np.maximum(low * scale, -_UNBOUNDED)
    lower[len(scale) :][:equalities] = upper[len(scale) :][:equalities]
    sense = np.zeros(len(upper), dtype=np.intc)
    sense[len(scale) : len(scale) + equalities] = _EQUALITY
    matrix = curvature / scale / scale[:, None]
    if not (np.isfinite(matrix).all() and np.isfinite(gradient).all() and np.isfinite(rows).all()):
        return None
    v, _, flag, info = daqp.solve(
        matrix,
        -gradient / scale,
        np.ascontiguousarray(rows / norms[:, None]),
        upper,
        lower,
        sense,
        primal_tol=1e-11,
    )
    if flag < 1 or not np.isfinite(v).all():
        return None
    return (v / scale).clip(low, high), info["lam"][len(scale) :] / norms


def block_diagonal(blocks: list[Array] | Array) -> Array:
    """The blocks down the diagonal: square ones from a list, or any from one array."""
    if isinstance(blocks, np.ndarray):
        count, height, width = blocks.shape
        return np.einsum("ij,ikl->ikjl", np.eye(count), blocks).reshape(count * height, count * width)
    matrix, edges = np.zeros((sum(map(len, blocks)),) * 2), np.cumsum([0, *map(len, blocks)])
    for block, first in zip(blocks, edges, strict=False):
        matrix[first : first + len(block), first : first + len(block)] = block
    return matrix
