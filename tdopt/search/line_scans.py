"""Dense scans along each range, through the points that matter.

A scan of several factors at once is sparse along each. It misses a narrow peak, such as an early one in time,
most easily where the other factors have the settings of a known peak, or other levels.
"""

from itertools import product

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics import effort
from tdopt.numerics.arrays import Array, thinned
from tdopt.roles.point.peaks import climb

#: Lines go through this many known points, each at up to this many combinations of the levels.
_ANCHORS, _COMBINATIONS = 8, 12
#: Half of a line's points are spread over this many decades above the low end of the range.
_DECADES = 7
#: Hills below this share of the highest are not climbed, and no more than this many are.
_LOWEST, _MOST_HILLS = 0.5, 48
#: Hills are climbed to this share of their height, a thousandth of the default tolerance.
_PRECISION = 1e-9


def peaks_on_lines(criterion: Criterion, mixture: Mixture, anchors: Array) -> tuple[Array, Array]:
    """The peaks of ``mixture`` that lie above the hills on lines through ``anchors``, and their heights."""
    region, anchors = criterion.region, anchors[:_ANCHORS]
    if region.levels and np.prod([len(each) for each in region.levels.values()]) <= _COMBINATIONS:
        combinations = np.array(list(product(*region.levels.values())))
        anchors = np.repeat(anchors, len(combinations), axis=0)
        anchors[:, list(region.levels)] = np.resize(combinations, (len(anchors), len(region.levels)))
    hills, heights = [anchors[:0]], [np.empty(0)]
    for axis in region.moving:
        through = anchors[np.unique(np.delete(anchors, axis, axis=1), axis=0, return_index=True)[1]]
        size = effort.line_points(_cost_along(criterion, axis), len(through) * len(region.moving))
        shares = np.union1d(np.linspace(0, 1, size // 2), np.logspace(-_DECADES, 0, size // 2)[:-1])
        lines = np.repeat(through, len(shares), axis=0)
        lines[:, axis] = np.tile(
            np.interp(shares, (0, 1), (region.low[axis], region.high[axis])), len(through)
        )
        inside, profile = region.contains(lines), np.full(len(lines), -np.inf)
        profile[inside] = criterion.sensitivity(lines[inside], mixture)
        padded = np.pad(profile.reshape(len(through), -1), ((0, 0), (1, 1)), constant_values=-np.inf)
        tops = (
            (padded[:, 1:-1] > padded[:, :-2] * (1 + _PRECISION)) & (padded[:, 1:-1] >= padded[:, 2:])
        ).ravel()
        hills.append(lines[tops])
        heights.append(profile[tops])
    points, found = np.concatenate(hills), np.concatenate(heights)
    order = np.argsort(-found, kind="stable")[: (found >= _LOWEST * found.max(initial=0)).sum()]
    order = np.union1d(order[: _MOST_HILLS // 2], thinned(order, _MOST_HILLS // 2)) if len(order) else order
    return climb(criterion, mixture, points[order], found[order], max(_PRECISION, 10 * criterion.precision))


def _cost_along(criterion: Criterion, axis: int) -> float:
    """Microseconds for one more point on a line. Along time, a trajectory gives it almost for nothing."""
    name, many = criterion.region.space.names[axis], 100
    shares = [
        each.evaluator.cost_of_samples(many, name) / (many * each.evaluator.cost) for each in criterion.models
    ]
    return criterion.cost * max(shares)
