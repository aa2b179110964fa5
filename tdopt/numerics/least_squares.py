"""Least squares within bounds from many starts at once, each on its own course.

With residuals r and Jacobian J, a step s of Levenberg and Marquardt's method solves

    (JᵀJ + S + λ D²) s = −Jᵀr,

where D holds the norms of J's columns, so that units do not matter (Moré, 1978), and S estimates the
residuals' own curvature (Dennis, Gay and Welsch, 1981). See Nocedal and Wright, *Numerical Optimization*,
chapter 10.
"""

import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.numerics.damped_steps import bounded_step, geometric_step, normal_equations, secant_update

#: From parameter vectors and their indices among the starts to residuals and Jacobians.
Linearise = Callable[[Array, Array], tuple[Array, Array]]

#: The range of λ. After a failed step it is at least ``_SLIGHT_DAMPING``, below which it changes little.
_LEAST_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-15, 1e-7, 1e12
#: A step is good, or fair, if it brings this share of what it promised. λ then falls tenfold, or a little.
_GOOD, _FAIR = 0.7, 0.25
#: S is used once a step leaves more than this share of the sum: the residuals are then staying large.
_SLOW = 0.8
#: λ in a correction. It lets only those combinations of parameters move that the data determine well.
_CORRECTION_DAMPING = 0.02
#: With λ above this a descent has run into something, and gets so many more steps to follow it.
_FREEZING, _STEPS_ALONG_A_KINK = 1e3, 12
#: Sums and slopes beyond these would overflow in the normal equations.
_HUGE_SUM, _HUGE_SLOPE = 1e250, 1e140


def levenberg(
    residuals: Linearise,
    starts: Array,
    low: Array,
    high: Array,
    tolerance: Array | float = 1e-12,
    iterations: int = 200,
    damping: float = 1e-4,
    enough: Array | float = 0.0,
    groups: Array | None = None,
    *,
    linear: Array | None = None,
    reach: Array | None = None,
    seconds: float = math.inf,
    kinks: bool = False,
    lagging: tuple[Array, float] | None = None,
) -> tuple[Array, Array]:
    """Local minima and their sums of squares. The sum is infinite for a start where the model fails.

    Args:
        low, high: the bounds, for all starts or for each.
        tolerance: a start ends when its next step promises less than this share of its sum,
        enough: or when its sum falls to this.
        groups: starts in the same group solve one problem. One that comes into the basin of the best is
            given up, with an infinite sum.
        linear: marks the parameters that enter linearly, if that is known.
        reach: about how far a parameter without effect may move in a step. By default, across its bounds.
        seconds: after this time all starts end where they are.
        kinks: whether a start that has run into a kink, or the edge of the model's domain, follows it.
        lagging: each start's problem, and a share. A start that lags behind the best of its problem also ends
            when its next step promises less than that share of the lag.
    """
    with np.errstate(all="ignore"):
        end, (count, size) = perf_counter() + seconds, starts.shape
        thetas, which = starts.clip(low, high), np.arange(count)
        r, jacobian, sums = _evaluated(residuals, thetas, which)
        basins = None if groups is None else _Basins(groups, r, jacobian)
        limits = np.empty((3, count, size))
        limits[0], limits[1], limits[2] = low, high, (high - low if reach is None else reach) ** -2.0
        tolerances, negligible = np.zeros(count) + tolerance, np.maximum(1e-30 * sums, enough)
        which = which[(sums > negligible) & (sums < np.inf)] if size else which[:0]
        r, jacobian, limits = r[which], jacobian[which], limits[:, which]
        lam, curvature = np.full(len(which), damping), np.zeros((len(which), size, size))
        rejected, slow = np.zeros((2, len(which)), dtype=bool)
        frozen = np.zeros(count, dtype=bool)
        for _ in range(iterations):
            if not len(which) or perf_counter() > end:
                break
            theta, now, wanted = thetas[which], sums[which], tolerances[which]
            if lagging:
                lowest = np.full(lagging[0].max() + 1, np.inf)
                np.minimum.at(lowest, lagging[0], sums)
                wanted = np.maximum(wanted, lagging[1] * (1 - lowest[lagging[0][which]] / now))
            gradient, normal, scale = normal_equations(r, jacobian, now, limits)
            hessian = normal + curvature * slow[:, None, None]
            trial = bounded_step(theta, gradient, hessian, lam[:, None], scale, limits)
            step = trial - theta
            if (
                plunging := (trial < theta / 2) & (limits[0] >= 0) & ((theta * scale) ** 2 > now[:, None])
            ).any():
                trial, step = geometric_step(theta, gradient, hessian, lam[:, None], scale, limits, plunging)
            promised = -((2 * gradient + (hessian @ step[..., None])[..., 0]) * step).sum(axis=1)
            new_r, new_jacobian, new = _evaluated(residuals, trial, which)
            small = np.abs(promised) <= wanted * now
            poor = (now - new < _FAIR * promised) & ~small & (new < np.inf)
            if size > 1 and poor.any():
                _correct(residuals, which, poor, (trial, new_r, new_jacobian, new), now, limits, linear)
            step = trial - theta

            # The last step may be too small for the sums to show, and still improves the parameters.
            better = (new < now) | (small & (new <= now * (1 + np.minimum(wanted, 1e-11))))
            done = small & (rejected | ~better | (lam < _SLIGHT_DAMPING))
            done |= (new <= negligible[which]) | (lam > _MOST_DAMPING)
            frozen[which] |= lam > _FREEZING
            lam = _next_damping(lam, (now - new) / promised, better, small)
            if done.all():
                thetas[which[better]], sums[which[better]] = trial[better], new[better]
                break
            change = (new_r[:, None] @ (new_jacobian - jacobian))[:, 0]
            curvature = np.where(
                better[:, None, None], secant_update(curvature, step, change, scale), curvature
            )
            slow, rejected = better & (new > _SLOW * now), ~better
            thetas[which[better]], sums[which[better]] = trial[better], new[better]
            r[better], jacobian[better] = new_r[better], new_jacobian[better]
            if basins:
                done |= basins.absorb(which, thetas, sums, r, jacobian)
            if done.any():
                going, state = ~done, (which, r, jacobian, lam, curvature, slow, rejected)
                which, r, jacobian, lam, curvature, slow, rejected = (each[going] for each in state)
                limits = limits[:, going]
        if kinks and size > 1 and not np.all(linear) and (frozen := frozen & (sums < np.inf)).any():
            # Every step across a kink fails, so λ has grown until all parameters froze. Each nonlinear one
            # is held in turn, since one of them is to blame, and the others go on.
            owners, held = np.nonzero(
                frozen[:, None] & (np.ones(size, dtype=bool) if linear is None else ~linear)
            )
            pinned, theta = np.eye(size, dtype=bool)[held], thetas[owners]
            down, up = (
                np.where(pinned, theta, np.broadcast_to(each, starts.shape)[owners]) for each in (low, high)
            )
            found, values = levenberg(
                lambda some, index: residuals(some, owners[index]),
                theta,
                down,
                up,
                tolerances[owners],
                min(iterations, _STEPS_ALONG_A_KINK),
                linear=linear,
                reach=np.broadcast_to(high - low, starts.shape)[owners],
                seconds=end - perf_counter(),
            )
            for owner, vector, value in zip(owners, found, values, strict=True):
                if value < sums[owner]:
                    thetas[owner], sums[owner] = vector, value
    return thetas, sums


def _next_damping(lam: Array, ratio: Array, better: Array, small: Array) -> Array:
    """λ after a step that brought ``ratio`` of its promise. A tiny promise may be λ's fault, so λ drops."""
    factor = np.where(better, np.where(ratio > _GOOD, 0.1, np.where(ratio > _FAIR, 0.7, 2.0)), 8.0)
    return np.maximum(lam * np.where(small, 1e-4, factor), np.where(better, _LEAST_DAMPING, _SLIGHT_DAMPING))


def _correct(
    residuals: Linearise,
    which: Array,
    poor: Array,
    state: tuple[Array, Array, Array, Array],
    before: Array,
    limits: Array,
    linear: Array | None,
) -> None:
    """Mend the ``poor`` trials of ``state``, which holds their vectors, residuals, Jacobians and sums.

    A straight step leaves a curved valley, such as that of V/K = constant. A second step, damped so that it
    only goes across the valley, leads back into it. Linear parameters are not damped but solved for, as in
    variable projection (Golub and Pereyra, 1973).
    """
    trial, r, jacobian, sums = (each[poor] for each in state)
    gradient, normal, scale = normal_equations(r, jacobian, sums, limits[:, poor])
    lam = np.where(False if linear is None else linear, 1e-12, np.full((1, 1), _CORRECTION_DAMPING))
    mended = bounded_step(trial, gradient, normal, lam, scale, limits[:, poor])
    hopeful = ((r + (jacobian @ (mended - trial)[..., None])[..., 0]) ** 2).sum(axis=1) < 2 * before[poor]
    if hopeful.any():
        places, mended = np.flatnonzero(poor)[hopeful], mended[hopeful]
        found = (mended, *_evaluated(residuals, mended, which[places]))
        gains = found[-1] < sums[hopeful]
        for old, new in zip(state, found, strict=True):
            old[places[gains]] = new[gains]


class _Basins:
    """The latest linearisation at every start, so that each can be compared with the best of its group."""

    def __init__(self, groups: Array, r: Array, jacobian: Array) -> None:
        self._groups, self._r, self._jacobian = groups, r.copy(), jacobian.copy()
        self._firsts = np.searchsorted(np.sort(groups), groups)

    def absorb(self, which: Array, thetas: Array, sums: Array, r: Array, jacobian: Array) -> Array:
        """Give up the starts that their leader's linear model predicts to a tenth, and that lie uphill."""
        self._r[which], self._jacobian[which] = r, jacobian
        leaders = np.lexsort((sums, self._groups))[self._firsts[which]]
        change = r - self._r[leaders]
        miss = change - (self._jacobian[leaders] @ (thetas[which] - thetas[leaders])[..., None])[..., 0]
        size = (change**2).sum(axis=1)
        absorbed = ((miss**2).sum(axis=1) <= 0.1**2 * size) & (sums[which] - sums[leaders] >= size / 2)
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
    norms = np.sqrt((matrices**2).sum(axis=-2, keepdims=True))
    norms[norms == 0] = 1
    if matrices.shape[-1] == 1:
        return (matrices / norms / norms).mT
    left, sizes, right = np.linalg.svd(matrices / norms, full_matrices=False)
    sizes[sizes <= 1e-14 * sizes[..., :1]] = np.inf
    return (right / sizes[..., None] / norms).mT @ left.mT


def _evaluated(residuals: Linearise, thetas: Array, which: Array) -> tuple[Array, Array, Array]:
    r, jacobian = residuals(thetas, which)
    sums = np.einsum("bk,bk->b", r, r)
    sums[~(sums < _HUGE_SUM)] = np.inf
    return r, np.where(np.abs(jacobian) < _HUGE_SLOPE, jacobian, 0.0), sums
