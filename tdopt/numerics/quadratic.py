"""The small quadratic programs behind second-order steps."""

import daqp
import numpy as np

from tdopt.numerics.region import Region
from tdopt.problem.checks import Array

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


def peak_compliance(region: Region, points: Array, gradients: Array, hessians: Array, lags: Array) -> Array:
    """For each peak, the map from a change in the gradient to its move. ``lags`` is how far below 1 it is.

    A point that still has a slope after being climbed sits on a kink, and stays.
    """
    if not len(region.moving):
        return hessians
    curvature, tangent = concave_model(region, points, gradients, hessians)
    compliance = tangent @ np.linalg.inv(curvature) @ tangent
    rise = np.einsum("nk,nkl,nl->n", gradients, compliance, gradients)
    return compliance * (rise <= 1e-6 + 1e-2 * lags)[:, None, None]


def concave_model(region: Region, points: Array, gradients: Array, hessians: Array) -> tuple[Array, Array]:
    """For each point a positive definite stand-in for minus the Hessian, true along the active boundary,
    and the projection on the directions that no bound or constraint blocks.

    The function is scaled to a size of about 1, and the factors to unit steps of their ranges.
    """
    down, up = region.room(points)
    if gradients.shape[1] == 1 and not region.constrained:
        free = ~(((down >= 0) & (gradients < 0)) | ((up <= 0) & (gradients > 0)))[..., None]
        return np.abs(hessians) + 1e-4 * np.abs(gradients[..., None]) * free + 1e-8, 1.0 * free
    curvature, pushes, identity = -hessians, gradients.copy(), np.eye(gradients.shape[1])
    excess, normals = region.excesses(points)
    if region.constrained:
        normals = normals * (excess > -1e-9)[..., None]
        interior = ((down < 0) & (up > 0))[:, None]
        multipliers = (np.linalg.pinv((normals * interior).mT) @ gradients[..., None])[..., 0]
        pushes -= np.einsum("nc,nck->nk", multipliers, normals)
        curvature = curvature + np.einsum("nc,nckl->nkl", multipliers, _constraint_hessians(region, points))
        normals = normals * (multipliers > 0)[..., None]
    held = ((down >= 0) & (pushes < 0)) | ((up <= 0) & (pushes > 0))
    tangent = identity * ~held[:, None]
    if region.constrained:
        across = normals * ~held[:, None]
        tangent = tangent - np.linalg.pinv(across) @ across
    # Across the boundary the curvature does not matter, and must not distort that along it.
    size = np.abs(curvature).max(axis=(1, 2), keepdims=True)
    curvature = tangent @ curvature @ tangent + size * (identity - tangent)
    scale = np.sqrt(np.abs(np.einsum("nkk->nk", curvature)) + 1e-3)
    outer = scale[:, None] * scale[..., None]
    values, vectors = np.linalg.eigh(curvature / outer)
    slope = np.abs((tangent @ gradients[..., None])[..., 0] / scale).max(axis=1, keepdims=True)
    values = np.maximum(np.abs(values), np.maximum(1e-3 * slope, 1e-5))
    return (vectors * values[:, None]) @ vectors.mT * outer, tangent


def block_diagonal(blocks: list[Array] | Array) -> Array:
    """The blocks down the diagonal: square ones from a list, or any from one array."""
    if isinstance(blocks, np.ndarray):
        count, height, width = blocks.shape
        return np.einsum("ij,ikl->ikjl", np.eye(count), blocks).reshape(count * height, count * width)
    matrix, edges = np.zeros((sum(map(len, blocks)),) * 2), np.cumsum([0, *map(len, blocks)])
    for block, first in zip(blocks, edges, strict=False):
        matrix[first : first + len(block), first : first + len(block)] = block
    return matrix


def _constraint_hessians(region: Region, points: Array) -> Array:
    down, up = region.room(points)
    steps, here = np.where(up < -down, -1e-6, 1e-6), region.excesses(points)[1]
    moved = [region.excesses(region.shifted(points, steps * axis))[1] for axis in np.eye(steps.shape[1])]
    bends = (np.stack(moved, axis=-1) - here[..., None]) / steps[:, None, None]
    return (bends + bends.mT) / 2
