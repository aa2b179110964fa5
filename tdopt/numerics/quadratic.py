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
    upper = np.r_[high * scale, limits / norms].clip(max=_UNBOUNDED)
    lower = np.r_[
        low * scale, limits[:equalities] / norms[:equalities], np.full(len(rows) - equalities, -np.inf)
    ]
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
        lower.clip(min=-_UNBOUNDED),
        sense,
        primal_tol=1e-11,
    )
    if flag < 1 or not np.isfinite(v).all():
        return None
    return (v / scale).clip(low, high), info["lam"][len(scale) :] / norms


def concave_model(region: Region, points: Array, gradients: Array, hessians: Array) -> Array:
    """For each point a positive definite stand-in for minus the Hessian, true along the active boundary.

    The function is scaled to a size of about 1, and the factors to unit steps of their ranges.
    """
    down, up = region.room(points)
    curvature, pushes = -hessians, gradients.copy()
    if region.constrained:
        excess, normals = region.excesses(points)
        normals = normals * (excess > -1e-9)[..., None]
        interior = ((down < 0) & (up > 0))[:, None]
        multipliers = (np.linalg.pinv((normals * interior).mT) @ gradients[..., None])[..., 0].clip(min=0)
        pushes -= np.einsum("nc,nck->nk", multipliers, normals)
        bends = _constraint_hessians(region, points)
        curvature = curvature + np.einsum("nc,nckl->nkl", multipliers, bends)
    held = ((down >= 0) & (pushes < 0)) | ((up <= 0) & (pushes > 0))
    identity = np.eye(gradients.shape[1])
    curvature = np.where((held[:, None] | held[..., None]) & (identity == 0), 0.0, curvature)
    if region.constrained:
        # Across an active constraint the curvature does not matter, and must not distort that along it.
        across = normals * (multipliers > 0)[..., None] * ~held[:, None]
        normal = np.linalg.pinv(across) @ across
        size = np.abs(curvature).max(axis=(1, 2), keepdims=True)
        curvature = (identity - normal) @ curvature @ (identity - normal) + size * normal
    scale = np.sqrt(np.abs(np.einsum("nkk->nk", curvature)) + 1e-3)
    outer = scale[:, None] * scale[..., None]
    values, vectors = np.linalg.eigh(curvature / outer)
    floor = np.maximum(1e-3 * np.abs(np.where(held, 0, pushes) / scale).max(axis=1, keepdims=True), 1e-5)
    return (vectors * np.maximum(np.abs(values), floor)[:, None]) @ vectors.mT * outer


def _constraint_hessians(region: Region, points: Array) -> Array:
    down, up = region.room(points)
    steps, here = np.where(up < -down, -1e-6, 1e-6), region.excesses(points)[1]
    moved = [region.excesses(region.shifted(points, steps * axis))[1] for axis in np.eye(steps.shape[1])]
    bends = (np.stack(moved, axis=-1) - here[..., None]) / steps[:, None, None]
    return (bends + bends.mT) / 2
