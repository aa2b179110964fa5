"""Least squares within bounds from many starts at once, each on its own course."""

from collections.abc import Callable

import numpy as np

from tdopt.numerics.arrays import Array

#: From parameter vectors and their indices among the starts to residuals and Jacobians.
Linearise = Callable[[Array, Array], tuple[Array, Array]]

_LEAST_DAMPING = 1e-15


def levenberg(
    residuals: Linearise,
    starts: Array,
    low: Array,
    high: Array,
    tolerance: float = 1e-12,
    iterations: int = 200,
    damping: float = 1e-4,
    enough: Array | float = 0.0,
    groups: Array | None = None,
) -> tuple[Array, Array]:
    """Local minima and their sums of squares. The sum is infinite for a start where the model fails.

    This is Levenberg and Marquardt's method, scaled so that units do not matter. Where the residuals
    stay large, a secant estimate of their curvature restores fast convergence. A start ends when its
    next step promises less than the share ``tolerance`` of its sum, or when its sum falls to ``enough``.
    Starts in the same one of ``groups`` solve one problem: one that comes into the basin of the best is
    given up, with an infinite sum.
    """
    with np.errstate(all="ignore"):
        thetas, which = starts.clip(low, high), np.arange(len(starts))
        r, jacobian, sums = _evaluated(residuals, thetas, which)
        basins = None if groups is None else _Basins(groups, r, jacobian)
        which = which[(sums > 0) & (sums < np.inf)] if len(low) else which[:0]
        r, jacobian, negligible = r[which], jacobian[which], np.maximum(1e-30 * sums, enough)
        lam, curvature = np.full(len(which), damping), np.zeros((len(which), len(low), len(low)))
        rejected, slow = np.zeros((2, len(which)), dtype=bool)
        for _ in range(iterations):
            if not len(which):
                break
            theta, now = thetas[which], sums[which]
            gradient, normal = (r[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian
            scale = np.sqrt(np.einsum("bii->bi", normal) + now[:, None] / (high - low) ** 2)
            hessian = normal + curvature * slow[:, None, None]
            trial = _bounded_step(theta, gradient, hessian, lam, scale, low, high)
            step = trial - theta
            promised = -((2 * gradient + (hessian @ step[..., None])[..., 0]) * step).sum(axis=1)
            new_r, new_jacobian, new = _evaluated(residuals, trial, which)

            # The last step may be too small for the sums to show, and still improves the parameters.
            small = np.abs(promised) <= tolerance * now
            better = (new < now) | (small & (new <= now * (1 + min(tolerance, 1e-11))))
            done = (small & (rejected | ~better | (lam < 1e-7))) | (new <= negligible[which]) | (lam > 1e12)
            ratio = (now - new) / promised
            factor = np.where(better, np.where(ratio > 0.7, 0.1, np.where(ratio > 0.25, 0.7, 2.0)), 8.0)
            lam = np.maximum(lam * np.where(small, 1e-4, factor), np.where(better, _LEAST_DAMPING, 1e-7))
            change = (new_r[:, None] @ new_jacobian - new_r[:, None] @ jacobian)[:, 0]
            updated = _secant(curvature, step, change, scale)
            curvature = np.where(better[:, None, None], updated, curvature)
            slow, rejected = better & (new > 0.8 * now), ~better
            thetas[which[better]], sums[which[better]] = trial[better], new[better]
            r[better], jacobian[better] = new_r[better], new_jacobian[better]
            if basins:
                done |= basins.absorb(which, thetas, sums, r, jacobian)
            if done.any():
                state = (which, r, jacobian, lam, curvature, slow, rejected)
                which, r, jacobian, lam, curvature, slow, rejected = (each[~done] for each in state)
    return thetas, sums


class _Basins:
    """The latest linearisation at every start, so that each can be compared with the best of its group."""

    def __init__(self, groups: Array, r: Array, jacobian: Array) -> None:
        self._groups, self._r, self._jacobian = groups, r.copy(), jacobian.copy()
        self._firsts = np.searchsorted(np.sort(groups), groups)

    def absorb(self, which: Array, thetas: Array, sums: Array, r: Array, jacobian: Array) -> Array:
        """Give up the starts ``which`` lie where their leader's linear model holds, and uphill from it."""
        self._r[which], self._jacobian[which] = r, jacobian
        leaders = np.lexsort((sums, self._groups))[self._firsts[which]]
        change = r - self._r[leaders]
        miss = change - (self._jacobian[leaders] @ (thetas[which] - thetas[leaders])[..., None])[..., 0]
        size = (change**2).sum(axis=1)
        absorbed = ((miss**2).sum(axis=1) <= 0.01 * size) & (sums[which] - sums[leaders] >= size / 2)
        absorbed &= leaders != which
        sums[which[absorbed]] = np.inf
        return absorbed


def linear_least_squares(residuals: Linearise, starts: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The same for affine residuals: in closed form, unless that breaks a bound."""
    with np.errstate(all="ignore"):
        thetas = starts.clip(low, high)
        r, jacobian, sums = _evaluated(residuals, thetas, np.arange(len(starts)))
        if not len(low) or not np.isfinite(sums).all():
            return levenberg(residuals, starts, low, high)
        shared = jacobian[:1] if (jacobian == jacobian[0]).all() else jacobian
        inverse = scaled_inverse(shared)
        step = (inverse @ r[..., None])[..., 0]
        rest = r - (jacobian @ step[..., None])[..., 0]
        if (far := (rest**2).sum(axis=1) < 1e-3 * sums).any():
            # A second pass removes the rounding that a distant start leaves.
            thetas[far] = (thetas - step).clip(low, high)[far]
            r[far] = _evaluated(residuals, thetas[far], np.flatnonzero(far))[0]
            step = (inverse @ r[..., None])[..., 0]
            rest = r - (jacobian @ step[..., None])[..., 0]
        inside = ((low <= thetas - step) & (thetas - step <= high)).all(axis=1)
        thetas, sums = (thetas - step).clip(low, high), (rest**2).sum(axis=1)
        outside = np.flatnonzero(~inside)
        if len(outside):
            thetas[outside], sums[outside] = levenberg(
                lambda some, which: residuals(some, outside[which]), thetas[outside], low, high, damping=1e-10
            )
    return thetas, sums


def scaled_inverse(matrices: Array) -> Array:
    """Pseudo-inverses whose rank does not depend on the units of the columns."""
    norms = np.linalg.norm(matrices, axis=-2, keepdims=True)
    norms[norms == 0] = 1
    left, sizes, right = np.linalg.svd(matrices / norms, full_matrices=False)
    sizes[sizes <= 1e-14 * sizes[..., :1]] = np.inf
    return (right / sizes[..., None] / norms).mT @ left.mT


def _evaluated(residuals: Linearise, thetas: Array, which: Array) -> tuple[Array, Array, Array]:
    r, jacobian = residuals(thetas, which)
    sums = np.einsum("bk,bk->b", r, r)
    sums[~(sums < 1e250)] = np.inf
    return r, np.where(np.abs(jacobian) < 1e140, jacobian, 0.0), sums


def _bounded_step(
    theta: Array, gradient: Array, hessian: Array, lam: Array, scale: Array, low: Array, high: Array
) -> Array:
    """The damped Newton point. Parameters that reach a bound stop there, and the others adjust."""
    identity = np.eye(theta.shape[1])
    matrix = hessian / scale[:, None] / scale[..., None] + lam[:, None, None] * identity
    held = ((theta <= low) & (gradient > 0)) | ((theta >= high) & (gradient < 0))
    trial = theta
    for _ in range(3):
        system = np.where(held[..., None], identity, matrix)
        side = np.where(held, (trial - theta) * scale, -gradient / scale)[..., None]
        try:
            step = np.linalg.solve(system, side)[..., 0]
        except np.linalg.LinAlgError:
            step = (np.linalg.pinv(np.nan_to_num(system)) @ side)[..., 0]
        free = np.where(held | np.isnan(step), trial, theta + step / scale)
        trial = free.clip(low, high)
        if (trial == free).all():
            break
        # Only the first bound on the way is held: the others may not be reached once it is.
        share = np.where(trial != free, (trial - theta) / (free - theta), np.inf)
        held = held | ((share <= share.min(axis=1, keepdims=True)) & (trial != free))
    return trial


def _secant(curvature: Array, step: Array, change: Array, scale: Array) -> Array:
    """Powell's symmetric update, after shrinking the old estimate as Dennis, Gay and Welsch do."""
    image = (curvature @ step[..., None])[..., 0]
    size = np.fmin(1, np.abs((step * change).sum(axis=1) / (step * image).sum(axis=1)))
    miss = change - size[:, None] * image
    dual = step * scale**2
    dual /= (dual * step).sum(axis=1, keepdims=True)
    half = (miss - dual * (miss * step).sum(axis=1, keepdims=True) / 2)[..., None] * dual[:, None]
    updated = size[:, None, None] * curvature + half + half.mT
    return np.where(np.isfinite(updated), updated, 0.0)
