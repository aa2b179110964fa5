"""The local maxima of a mixture's distance: found by a scan, and climbed by Newton's method."""

import numpy as np

from tdopt.criteria.derivatives import concave_model, expand
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array
from tdopt.numerics.effort import COSTLY_POINT
from tdopt.numerics.qp import maximise

#: Hills are looked for among the highest third of a scan, or at least among so many of its points.
_POOL = 400
#: A climb's trust radius, in unit steps of the ranges: at first, at most, and where it is lost in rounding.
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.25, 0.5, 1e-15
#: The radius becomes this many times a step that succeeds, or the shortest that has failed divided by it.
_RADIUS_CHANGE = 4
#: The shares of a Newton step that are tried in one batch, where extra points cost next to nothing.
_STEP_SHARES = (1, 0.3, 0.03)
#: Newton's method takes under ten steps on a smooth hill. The rest are for creeping up to a kink.
_MOST_STEPS = 60
#: A lower hill is measured to this share of what it lacks to the highest, which it then cannot reach.
_SHARE_OF_LAG = 1e-3
#: A constraint is in the way if a step would exceed it by the first, or if it is within the second already.
_EXCEEDED, _TOUCHING = 1e-12, 1e-9
#: Slopes are clipped to this size, so that their products stay finite.
_HUGE = 1e100
#: Up to this many points, comparing all pairs at once is faster than a loop.
_FEW_POINTS = 64


def summits(region: Region, points: Array, heights: Array, most: int) -> Array:
    """The indices of up to ``most`` sample points that each seem to top a hill, the highest first."""
    unit = (points - region.low) / region.width
    if points.shape[1] == 1:
        order = np.argsort(unit[:, 0], kind="stable")
        line = np.r_[-np.inf, heights[order], -np.inf]
        tops = order[(line[1:-1] > line[:-2]) & (line[1:-1] >= line[2:])]
    else:
        tops = _isolated(unit, heights, most)
    return tops[np.argsort(-heights[tops], kind="stable")[:most]]


def _isolated(unit: Array, heights: Array, most: int) -> Array:
    """High points that lie far from any higher one, each replaced by the highest in its neighbourhood.

    A point's merit is its height times its distance from the nearest higher point. Its
    neighbourhood reaches half of that distance.
    """
    order = np.argsort(-heights, kind="stable")
    upper = order[: max(len(order) // 3, _POOL)]
    # Ranks thin out geometrically, so that one broad hill does not fill the pool.
    pool = upper[np.unique(np.geomspace(1, len(upper), 2 * _POOL).astype(int) - 1)]
    gaps = _squared_gaps(unit[pool], unit[pool])
    gaps[np.triu_indices(len(pool))] = np.inf
    isolation = gaps.min(axis=1)
    merit = np.sqrt(isolation.clip(min=0)) * np.nan_to_num(heights[pool] / heights[pool[0]], nan=1.0)
    leaders = np.union1d(pool[:1], pool[np.argsort(-merit, kind="stable")[: most - 1]])
    reach = isolation[np.argmax(pool == leaders[:, None], axis=1)] / 4
    near = _squared_gaps(unit[leaders], unit[upper]) <= reach[:, None] + 1e-14
    return np.unique(upper[near.argmax(axis=1)])


def _squared_gaps(these: Array, those: Array) -> Array:
    return (these**2).sum(axis=1)[:, None] + (those**2).sum(axis=1) - 2 * these @ those.T


def climb(
    criterion: Criterion,
    mixture: Mixture,
    points: Array,
    heights: Array,
    tolerance: float,
    held: Array | None = None,
) -> tuple[Array, Array]:
    """Each point moved to the top of its hill, to a relative ``tolerance``, and the heights there.

    All points take Newton steps together, each within its own trust radius. ``held`` marks the ranges
    that are to stay as they are (point, range).
    """
    region, points, heights = criterion.region, points.copy(), heights.copy()
    which = np.flatnonzero((heights > 0) & (heights < np.inf))
    if not len(region.moving) or not len(which):
        return points, heights
    radius = np.full(len(points), _FIRST_RADIUS)
    free = np.ones((len(points), len(region.moving))) if held is None else 1.0 - held
    shares = np.array(_STEP_SHARES if criterion.cost < COSTLY_POINT else [1])
    for _ in range(_MOST_STEPS):
        steps, gains = _newton_steps(
            criterion, mixture, points[which], heights[which], radius[which, None] * free[which]
        )
        lag = heights[np.isfinite(heights)].max() / heights[which] - 1
        going = gains > np.maximum(tolerance, _SHARE_OF_LAG * np.minimum(lag, 1))
        which, steps = which[going], steps[going]
        if not len(which):
            break
        tried = (shares[:, None, None] * steps).reshape(-1, steps.shape[1])
        trials = region.moved(np.tile(points[which], (len(shares), 1)), tried)
        reached = criterion.sensitivity(trials, mixture)
        best = reached.reshape(len(shares), -1).argmax(axis=0) * len(which) + np.arange(len(which))
        better = reached[best] > heights[which]
        points[which[better]], heights[which[better]] = trials[best[better]], reached[best[better]]
        wider = np.minimum(_RADIUS_CHANGE * np.abs(tried[best]).max(axis=1), _LARGEST_RADIUS)
        narrower = np.abs(steps).max(axis=1) * shares[-1] / _RADIUS_CHANGE
        radius[which] = np.where(better, wider, narrower)
        which = which[(heights[which] < np.inf) & (radius[which] > _SMALLEST_RADIUS)]
        if not len(which):
            break
    return points, heights


def _newton_steps(
    criterion: Criterion, mixture: Mixture, points: Array, heights: Array, radius: Array
) -> tuple[Array, Array]:
    """Steps within the region and each range's ``radius``, and the relative gain that each promises.

    A step v maximises g·v - ½ v·C·v, for the gradient g and a positive definite curvature C of the height.
    That is a linear solve, unless a bound or a constraint is in the way and makes it a quadratic program.
    """
    region, size = criterion.region, len(criterion.region.moving)
    gradients, hessians = np.zeros((len(points), size)), np.zeros((len(points), size, size))
    for rival, rows, thetas, coefficients in criterion.terms(mixture):
        expansion = expand(rival, region, points, rows, thetas)
        gradients += np.tensordot(coefficients, expansion.x, 1) / heights[:, None]
        hessians += np.tensordot(coefficients, expansion.xx, 1) / heights[:, None, None]
    gradients, hessians = (np.nan_to_num(each).clip(-_HUGE, _HUGE) for each in (gradients, hessians))
    free = radius > 0
    gradients, hessians = gradients * free, hessians * (free[:, None] & free[..., None])
    curvatures, tangents = concave_model(region, points, gradients, hessians)
    down, up = region.room(points)
    down, up = np.maximum(down, -radius), np.minimum(up, radius)
    unbounded = (tangents @ np.linalg.solve(curvatures, tangents @ gradients[..., None]))[..., 0]
    steps, (excess, normals) = unbounded.clip(down, up), region.excesses(points)
    predicted = excess + (normals @ steps[..., None])[..., 0]
    blocked = ((predicted > _EXCEEDED) | (excess > -_TOUCHING)).any(axis=1)
    for k in np.flatnonzero(blocked | ((steps != unbounded).any(axis=1) & (size > 1))):
        answer = maximise(gradients[k], curvatures[k], down[k], up[k], normals[k], -excess[k].clip(max=0))
        steps[k] = steps[k] if answer is None else answer[0]
    return steps, np.einsum("nk,nk->n", gradients - (curvatures @ steps[..., None])[..., 0] / 2, steps)


def distinct(region: Region, points: Array, radius: float, graded: bool = True) -> Array:
    """For each point, the index of the first one with its levels that lies within ``radius`` of it.

    If ``graded``, the radius shrinks towards the low end of a range, where a model may span decades:
    in proportion over the lowest tenth, and by seven decades at most.
    """
    unit = (points - region.low) / region.width
    reach = np.zeros(unit.shape)
    reach[:, region.moving] = radius * (np.clip(10 * unit[:, region.moving], 1e-7, 1) if graded else 1)
    if 0 < len(points) <= _FEW_POINTS:
        near = (np.abs(unit[:, None] - unit) <= np.maximum(reach[:, None], reach)).all(axis=2).argmax(axis=1)
        if (near[near] == near).all():
            return near
    leaders = np.full(len(points), -1)
    for index in range(len(points)):
        if leaders[index] < 0:
            near = (np.abs(unit - unit[index]) <= np.maximum(reach, reach[index])).all(axis=1)
            leaders[(leaders < 0) & near] = index
    return leaders
