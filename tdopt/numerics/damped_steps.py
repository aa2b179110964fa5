"""The algebra of one step of ``least_squares.levenberg``, for a batch of starts.

``limits`` stacks each start's lower bounds, its upper bounds, and the inverse squares of its reach.
"""

import numpy as np

from tdopt.numerics.arrays import Array


def normal_equations(r: Array, jacobian: Array, sums: Array, limits: Array) -> tuple[Array, Array, Array]:
    """Jᵀr, JᵀJ and D. A parameter without effect is scaled as if it changed r wholly within its reach."""
    normal = jacobian.mT @ jacobian
    scale = np.sqrt(normal.diagonal(axis1=1, axis2=2) + sums[:, None] * limits[2])
    return (r[:, None] @ jacobian)[:, 0], normal, scale


def bounded_step(
    theta: Array, gradient: Array, hessian: Array, lam: Array, scale: Array, limits: Array
) -> Array:
    """The damped Newton point. Parameters that reach a bound stop there, and the others adjust."""
    identity, low, high = np.eye(theta.shape[1]), limits[0], limits[1]
    matrix = hessian / (scale[:, None] * scale[..., None]) + lam[..., None] * identity
    held = ((theta <= low) & (gradient > 0)) | ((theta >= high) & (gradient < 0))
    trial = theta
    for _ in range(3):
        system = np.where(held[..., None], identity, matrix)
        side = np.where(held, (trial - theta) * scale, -gradient / scale)[..., None]
        try:
            step = np.linalg.solve(system, side)[..., 0]
        except np.linalg.LinAlgError:
            system = np.nan_to_num(system, posinf=0, neginf=0)
            step = (np.linalg.pinv(system) @ side)[..., 0]
        free = np.where(held | np.isnan(step), trial, theta + step / scale)
        trial = np.minimum(np.maximum(free, low), high)
        if not (stopped := trial != free).any():
            break
        # Only the first bound on the way is held: the others may not be reached once it is.
        share = np.where(stopped, (trial - theta) / (free - theta), np.inf)
        held = held | ((share <= share.min(axis=1, keepdims=True)) & stopped)
    return trial


def geometric_step(
    theta: Array, gradient: Array, hessian: Array, lam: Array, scale: Array, limits: Array, plunging: Array
) -> tuple[Array, Array]:
    """A trial in which the ``plunging`` parameters shrink by factors, and the step in the linear model.

    A positive parameter that matters is mostly a factor: a step s of −3θ then means θ exp(s/θ), and not a
    negative value. Cutting it short at the bound would cut short the steps of all the others.
    """
    stretched = limits.copy()
    stretched[0] = np.where(plunging, theta * (1 + np.log(limits[0] / theta)), limits[0])
    straight = bounded_step(theta, gradient, hessian, lam, scale, stretched)
    shrunk = np.where(straight <= stretched[0], limits[0], theta * np.exp(straight / theta - 1))
    return np.where(plunging & (straight < theta), np.maximum(shrunk, limits[0]), straight), straight - theta


def secant_update(curvature: Array, step: Array, change: Array, scale: Array) -> Array:
    """Powell's symmetric update of S towards S s = y, where y = (J₊ − J)ᵀ r₊ is ``change``.

    With τ = min(1, |sᵀy / sᵀS s|), m = y − τ S s and v = D²s / sᵀD²s, it is
    S₊ = τ S + m vᵀ + v mᵀ − (mᵀs) v vᵀ.
    """
    image = (curvature @ step[..., None])[..., 0]
    size = np.fmin(1, np.abs((step * change).sum(axis=1) / (step * image).sum(axis=1)))
    miss = change - size[:, None] * image
    dual = step * scale**2
    dual /= (dual * step).sum(axis=1, keepdims=True)
    half = (miss - dual * (miss * step).sum(axis=1, keepdims=True) / 2)[..., None] * dual[:, None]
    updated = size[:, None, None] * curvature + half + half.mT
    return np.where(np.isfinite(updated), updated, 0.0)
