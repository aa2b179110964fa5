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
from tdopt.numerics.arrays import Array, thinned
from tdopt.numerics.sobol import sobol
from tdopt.problem.space import Levels, Space

#: A model is reproduced if it is missed by less than this share of its size. Meshes and rough black boxes
#: get more room.
_REPRODUCED, _REPRODUCED_ON_A_MESH, _REPRODUCED_AT_WORST = 1e-7, 2e-5, 1e-4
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
    targets = small.linearised(points, np.array([small_fit.theta, _beside(small, small_fit.theta)]))[0]
    defined = np.isfinite(targets).all(axis=(0, 2))
    if defined.sum() <= len(large.low):
        return None
    points, targets = points[defined], targets[:, defined]
    theta = _reproduction(small, large, points, targets[0], _starts(large, large_fit, small_fit))
    second = None if theta is None else _reproduction(small, large, points, targets[1], theta[None])
    if theta is None or second is None:
        return None
    # How far each parameter is known to go, which is the yardstick of its effect and of its nearness to a
    # bound.
    reach = np.max([np.abs(theta), np.abs(large_fit.theta), _BESIDE**2 * (large.high - large.low)], axis=0)
    slopes = np.nan_to_num(_misses(targets[0])(*large.linearised(points, theta[None]))[1][0])
    effects = np.linalg.norm(slopes, axis=0)
    independence = np.linalg.svd(np.nan_to_num(slopes / effects), compute_uv=False)[-1]
    is_regular = bool(independence > _NO_EFFECT and (effects * reach > _NO_EFFECT).all())
    both = np.array([theta, second])
    gaps = np.minimum(both - large.low, large.high - both).max(axis=0)
    held = np.array(large.evaluator.free)[gaps <= _NO_EFFECT * np.abs([theta, large_fit.theta]).max(axis=0)]
    return Nesting(small.name, large.name, theta, is_regular, tuple(held.tolist()))


def _beside(fitter: Fitter, theta: Array) -> Array:
    """Parameters near ``theta``, within the bounds. They move unequally, lest equal ones stay so."""
    sizes = np.where(theta == 0, _BESIDE * (fitter.high - fitter.low), np.abs(theta))
    steps = _BESIDE * sizes * np.linspace(1, 0.5, len(theta))
    return np.where(theta + steps < fitter.high, theta + steps, theta - steps).clip(fitter.low, fitter.high)


def _reproduction(small: Fitter, large: Fitter, points: Array, target: Array, starts: Array) -> Array | None:
    """The parameters with which the larger model gives the smaller one's means ``target``, if any."""
    miss = _REPRODUCED_ON_A_MESH if small.evaluator.mesh or large.evaluator.mesh else _REPRODUCED
    miss = np.clip(small.tolerance + large.tolerance, miss, _REPRODUCED_AT_WORST)
    thetas, sums = large.descend(points, _misses(target), starts)
    return thetas[sums.argmin()] if sums.min() < miss**2 * target.size else None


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
