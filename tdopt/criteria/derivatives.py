"""First and second derivatives of the distance. The second come from differences of exact first ones.

With d = |r|² and J the slopes of r, the gradient is 2 Jᵀr and the Hessian 2 (JᵀJ + Σ r_t ∇²r_t). Only the
last term needs differences, and it is small where the residuals are. Factors are measured in unit steps of
their ranges.
"""

from dataclasses import dataclass

import numpy as np

from tdopt.criteria.rival import Rival
from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array, eigenpairs

#: Along a direction with less curvature than this, a peak is a ridge, and has no one place to move to.
_RIDGE = 1e-3
#: The relative step for differences of exact slopes, and the largest for those of a model with rough slopes.
_STEP, _LONGEST_STEP = 1e-6, 0.02
#: The least share of a step that is taken near the low end of a range, where a model may span decades, and
#: near the high end, where rounding allows no less.
_SHORTEST_LOW, _SHORTEST_HIGH = 1e-10, 1e-6
#: A constraint binds within this share of its typical size.
_BINDING = 1e-9


@dataclass(frozen=True, eq=False)
class Expansion:
    """The distance ``d`` (vector, point) with its derivatives by the ranges x and the parameters θ."""

    d: Array
    x: Array
    xx: Array
    theta: Array
    theta_x: Array


def expand(
    rival: Rival, region: Region, points: Array, rows: Array, thetas: Array, moving: Array | None = None
) -> Expansion:
    """The expansion at ``points`` for each parameter vector. A derivative that is not finite is 0.

    With ``moving``, it includes the parameters, and is exact in x for those points alone. At a bound,
    where a point will mostly stay, the residuals' own curvature in that factor is left out.
    """
    count, size = len(region.moving), len(points)
    steps = _factor_steps(region, points, _step(rival))
    which, axes = np.nonzero(steps if moving is None else steps * moving[:, None])
    shifted = region.shifted(points[which], steps[which] * np.eye(count)[axes])
    factors = tuple(region.moving.tolist())
    r, slopes = rival.slopes(np.concatenate([points, shifted]), rows, thetas, factors, moving is not None)
    slopes[..., :count] *= region.width[region.moving]
    r, here = r[:, :size], slopes[:, :size]
    change = np.zeros((len(rows), size, slopes.shape[-1], count))
    differences = np.einsum("bnt,bntc->nbc", r[:, which], slopes[:, size:] - here[:, which])
    change[:, which, :, axes] = differences / steps[which, axes][:, None, None]
    first = _finite(2 * np.einsum("bnt,bntc->bnc", r, here))
    second = _finite(2 * (np.einsum("bntc,bntk->bnck", here, here[..., :count]) + change))
    d = np.einsum("bnt,bnt->bn", r, r)
    xx, known = second[:, :, :count], (steps != 0)[:, None]
    xx = np.where(known == known.mT, (xx + xx.mT) / 2, np.where(known, xx, xx.mT))
    d[np.isnan(d)] = np.inf
    return Expansion(d, first[..., :count], xx, first[..., count:], second[:, :, count:])


def fit_hessians(rival: Rival, points: Array, weights: Array, rows: Array, thetas: Array) -> Array:
    """The second derivatives of the weighted distance by the parameters (vector, parameter, parameter)."""
    points, root = points[weights > 0], np.sqrt(weights[weights > 0])[:, None]
    targets = rival.targets(points)[rows]

    def linearised(vectors: Array, copies: int) -> tuple[Array, Array]:
        r, slopes = rival.linearised(points, np.tile(targets, (copies, 1, 1)), vectors)
        size = r[0].size
        return (r * root).reshape(-1, size), _finite(slopes * root[..., None]).reshape(len(r), size, -1)

    count, width = thetas.shape[1], rival.high - rival.low
    if not count:
        return np.empty((len(rows), 0, 0))
    r, slopes = linearised(thetas, 1)
    normal = slopes.mT @ slopes
    if rival.convex:
        return 2 * normal
    # A parameter's scale is the move that changes the residuals by many times their size, within its bounds.
    reach = 100 * np.linalg.norm(r, axis=1, keepdims=True) / np.linalg.norm(slopes, axis=1)
    steps = _step(rival) * np.fmax(
        np.fmin(reach, width), np.minimum(1e-3 * np.abs(thetas), np.minimum(width, 1e3 * reach))
    )
    steps = np.where(thetas + steps > rival.high, -steps, steps)
    shifted = thetas + np.eye(count)[:, None] * steps
    moved = linearised(shifted.reshape(-1, count), count)[1].reshape(count, *slopes.shape)
    change = _finite(np.einsum("bk,qbkp->bpq", r, moved - slopes) / steps[:, None])
    return 2 * normal + change + change.mT


def _step(rival: Rival) -> float:
    """Slopes that are differences themselves need the fourth root of the noise, as second differences do."""
    return _STEP if rival.precision <= 1e-13 else min(rival.precision**0.25 / 3, _LONGEST_STEP)


def _factor_steps(region: Region, points: Array, step: float) -> Array:
    """Steps that shrink near the ends of a range, and lead away from the ends and the constraints."""
    down, up = region.room(points)
    nearest = np.minimum(-down, up)
    steps = (
        step
        * np.where(
            nearest > 0, np.clip(10 * nearest, np.where(up < -down, _SHORTEST_HIGH, _SHORTEST_LOW), 1), 0
        )
        * np.where(up < -down, -1, 1)
    )
    if region.constrained:
        for k, axis in enumerate(np.eye(len(region.moving))):
            forth, back = (region.evaluable(region.shifted(points, sign * steps * axis)) for sign in (1, -1))
            steps[:, k] *= np.where(forth, 1, np.where(back & (nearest[:, k] > step), -1, 0))
    return steps


def _finite(numbers: Array) -> Array:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def peak_compliance(
    region: Region, points: Array, gradients: Array, hessians: Array, shortfalls: Array
) -> Array:
    """For each peak, the map from a change in the gradient to its move. It lies ``shortfalls`` below 1.

    A point that still has a slope after being climbed sits on a kink, and stays.
    """
    if not len(region.moving):
        return hessians
    curvature, tangent = concave_model(region, points, gradients, hessians)
    values, vectors = eigenpairs(curvature)
    inverse = (vectors / np.where(values > _RIDGE, values, np.inf)[:, None]) @ vectors.mT
    compliance = tangent @ inverse @ tangent
    rise = np.einsum("nk,nkl,nl->n", gradients, compliance, gradients)
    return compliance * (rise <= 1e-6 + 1e-2 * shortfalls)[:, None, None]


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
        normals = normals * (excess > -_BINDING)[..., None]
        interior = ((down < 0) & (up > 0))[:, None]
        multipliers = (np.linalg.pinv((normals * interior).mT) @ gradients[..., None])[..., 0]
        pushes -= np.einsum("nc,nck->nk", multipliers, normals)
        curvature = curvature + np.einsum("nc,nckl->nkl", multipliers, _constraint_hessians(region, points))
        normals = normals * ((multipliers > 0) | region.equalities)[..., None]
    held = ((down >= 0) & (pushes < 0)) | ((up <= 0) & (pushes > 0))
    tangent = identity * ~held[:, None]
    if region.constrained:
        across = normals * ~held[:, None]
        tangent = tangent - np.linalg.pinv(across) @ across
    # Across the boundary the curvature does not matter, and must not distort that along it.
    size = np.abs(curvature).max(axis=(1, 2), keepdims=True)
    curvature = tangent @ curvature @ tangent + size * (identity - tangent)
    # Eigenvalues are made positive, and kept above a floor that grows with the slope, to bound the step.
    scale = np.sqrt(np.abs(np.einsum("nkk->nk", curvature)) + 1e-3)
    outer = scale[:, None] * scale[..., None]
    values, vectors = eigenpairs(curvature / outer)
    slope = np.abs((tangent @ gradients[..., None])[..., 0] / scale).max(axis=1, keepdims=True)
    values = np.maximum(np.abs(values), np.maximum(1e-3 * slope, 1e-5))
    return (vectors * values[:, None]) @ vectors.mT * outer, tangent


def _constraint_hessians(region: Region, points: Array) -> Array:
    down, up = region.room(points)
    steps, here = np.where(up < -down, -_STEP, _STEP), region.excesses(points)[1]
    moved = [region.excesses(region.shifted(points, steps * axis))[1] for axis in np.eye(steps.shape[1])]
    bends = (np.stack(moved, axis=-1) - here[..., None]) / steps[:, None, None]
    return (bends + bends.mT) / 2
