"""Finding the models that are special cases of others.

No formula is looked at, so this works for every kind of model and whatever its parameters are called. A
larger model *contains* a smaller one if it reproduces it within its bounds, at the data's settings and
between them: both at the smaller one's fit and beside that, since the fit itself may be a special case.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.estimation import Fitter, Residuals
from tdopt.numerics.arrays import Array, on_bounds, thinned
from tdopt.numerics.sobol import sobol
from tdopt.problem.space import Levels, Space

#: A model is reproduced if it is missed by less than this share of its size, or than its mesh can resolve.
_REPRODUCED, _REPRODUCED_ON_A_MESH = 1e-7, 2e-5
#: The second look is taken this share away from the smaller model's fit.
_BESIDE = 0.03
#: A parameter has no effect of its own if its column of slopes is this near to nothing, or to the others'.
_NO_EFFECT = 1e-4


@dataclass(frozen=True, eq=False)
class Nesting:
    """With the parameters ``theta``, the model ``larger`` is the fit of the model ``smaller``.

    It ``is_regular`` if all its parameters still have an effect there, as the likelihood-ratio test assumes.
    ``on_bounds`` names those that have to sit on a bound.
    """

    smaller: str
    larger: str
    theta: Array
    is_regular: bool
    on_bounds: tuple[str, ...]


def nestings(
    fitters: Mapping[str, Fitter], fits: Mapping[str, Estimates], points: Array
) -> Iterator[Nesting]:
    """Each pair of models of which one contains the other, given their ``fits`` to data at ``points``."""
    for small, large in permutations(fitters.values(), 2):
        if len(small.low) < len(large.low):
            with np.errstate(all="ignore"):
                nesting = _nesting(small, large, fits[small.name], fits[large.name], points)
            if nesting:
                yield nesting


def _nesting(
    small: Fitter, large: Fitter, small_fit: Estimates, large_fit: Estimates, points: Array
) -> Nesting | None:
    count = 2 * len(large.low) + 6
    points = np.r_[thinned(points, count), _between(large.problem.space, points, count)]
    steps = _BESIDE * np.where(
        small_fit.theta == 0, _BESIDE * (small.high - small.low), np.abs(small_fit.theta)
    )
    steps *= np.linspace(1, 0.5, len(steps))  # Unequal, lest parameters that are equal stay so.
    beside = np.where(small_fit.theta + steps < small.high, small_fit.theta + steps, small_fit.theta - steps)
    targets = small.linearised(points, np.array([small_fit.theta, beside.clip(small.low, small.high)]))[0]
    defined = np.isfinite(targets).all(axis=(0, 2))
    if defined.sum() <= len(large.low):
        return None
    points, targets = points[defined], targets[:, defined]
    is_rough = any(fitter.evaluator.mesh for fitter in (small, large))
    miss = max(_REPRODUCED_ON_A_MESH if is_rough else _REPRODUCED, 30 * small.tolerance, 30 * large.tolerance)

    def reproduction(target: Array, starts: Array) -> Array | None:
        thetas, sums = large.descend(points, _misses(target), starts)
        return thetas[sums.argmin()] if sums.min() < min(miss, 1e-4) ** 2 * target.size else None

    theta = reproduction(targets[0], _starts(large, large_fit, small_fit))
    second = None if theta is None else reproduction(targets[1], theta[None])
    if theta is None or second is None:
        return None
    reach = np.maximum(np.abs(theta), np.abs(large_fit.theta))  # How far a parameter is known to go.
    slopes = _misses(targets[0])(*large.linearised(points, theta[None]))[1][0]
    effects = np.linalg.norm(np.nan_to_num(slopes), axis=0)
    singular = np.linalg.svd(np.nan_to_num(slopes / effects), compute_uv=False)
    is_regular = (
        singular[-1] > _NO_EFFECT
        and (effects * np.maximum(reach, _BESIDE**2 * (large.high - large.low)) > _NO_EFFECT).all()
    )
    held = np.ones(len(theta), dtype=bool)
    for each in (theta, second):
        held &= on_bounds(each, large.low, large.high) | (
            np.abs(np.c_[large.low, large.high].T - each) < _NO_EFFECT * reach
        ).any(axis=0)
    return Nesting(
        small.name, large.name, theta, bool(is_regular), tuple(np.array(large.evaluator.free)[held].tolist())
    )


def _misses(target: Array) -> Residuals:
    """The residuals from ``target``, as shares of each response's size."""
    sizes = np.abs(target).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1)

    def residuals(means: Array, slopes: Array) -> tuple[Array, Array]:
        shape = len(means), target.size
        return ((means - target) / sizes).reshape(shape), (slopes / sizes[:, None]).reshape(*shape, -1)

    return residuals


def _starts(large: Fitter, large_fit: Estimates, small_fit: Estimates) -> Array:
    """The larger model's own fits, and the smaller one's values with 0 or 1 for other parameters."""
    shared = np.array([small_fit.values.get(name, np.nan) for name in large.evaluator.free])
    starts = [large_fit.theta, *large.basins]
    for other in (large_fit.theta, 0.0, 1.0):
        starts.append(np.where(np.isnan(shared), other, shared))
    # Where the two name their parameters differently, any one of the larger's may be the one to vanish.
    for k in np.flatnonzero(np.isnan(shared)):
        starts.append(np.where(np.arange(len(shared)) == k, 0.0, large_fit.theta))
    return np.unique(np.clip(starts, large.low, large.high), axis=0)


def _between(space: Space, points: Array, count: int) -> Array:
    """Settings spread over the data's own span. A factor that the data do not vary stays as it is."""
    columns = []
    for shares, column, factor in zip(
        sobol(count, points.shape[1], 1).T, points.T, space.factors.values(), strict=True
    ):
        values = np.unique(column)
        if isinstance(factor, Levels) and (factor.names or len(values) <= 2):
            columns.append(values[(shares * len(values)).astype(int)])
        else:
            columns.append(np.interp(shares, np.linspace(0, 1, len(values)), values))
    return np.column_stack(columns)
