"""Climbing on from a kink or a jump, such as that of ``min(t, 3)`` or of a dose at a fitted time.

Newton's method creeps up to such an edge and stops there, though the other factors may still be far from
their best. So the factors that touch the edge are held, while the others climb on.
"""

from itertools import combinations

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics.arrays import Array
from tdopt.roles.point.peaks import climb

#: A climb stops within this unit step of an edge.
_REACH = 2e-6
#: Across an edge, the slope changes by more than this share of the height for each unit step. Within
#: ``_REACH``, a smooth hill changes that much only if it is narrower than a hundredth of the range.
_BEND = 2e-2
#: The unit steps that are tried along an edge that two factors share.
_SLIDES = 0.5 ** np.arange(1, 22)
#: Each round leaves a third of the way along such an edge, or less.
_ROUNDS = 10


def past_kinks(
    criterion: Criterion, mixture: Mixture, points: Array, heights: Array, tolerance: float
) -> tuple[Array, Array]:
    """The climbed ``points`` and their heights, after those on an edge have climbed along it."""
    points, heights = points.copy(), heights.copy()
    which = np.flatnonzero((heights > 0) & (heights < np.inf))
    for _ in range(_ROUNDS):
        held = _on_an_edge(criterion, mixture, points[which], heights[which])
        which, held = which[held.any(axis=1)], held[held.any(axis=1)]
        if not len(which):
            break
        before = heights[which]
        moved = climb(criterion, mixture, points[which], before, tolerance, held)
        moved = _slid(criterion, mixture, *moved, held)
        points[which], heights[which] = climb(criterion, mixture, *moved, tolerance)
        which = which[(heights[which] > before * (1 + tolerance)) & (heights[which] < np.inf)]
    return points, heights


def _on_an_edge(criterion: Criterion, mixture: Mixture, points: Array, heights: Array) -> Array:
    """For each point and each range, whether the height bends sharply there, by its second difference."""
    region, count = criterion.region, len(criterion.region.moving)
    down, up = region.room(points)
    which, axes = np.nonzero(np.minimum(-down, up) > _REACH)
    steps = _REACH * np.eye(count)[axes]
    sides = np.array([region.shifted(points[which], sign * steps) for sign in (1, -1)])
    allowed = region.evaluable(sides[0]) & region.evaluable(sides[1])
    edges = np.zeros((len(points), count), dtype=bool)
    if allowed.any():
        which, axes = which[allowed], axes[allowed]
        beside = criterion.sensitivity(np.concatenate(sides[:, allowed]), mixture).reshape(2, -1)
        bends = np.abs(beside.mean(axis=0) / heights[which] - 1)
        edges[which, axes] = bends > max(_BEND * _REACH / 2, 100 * criterion.precision)
    return edges


def _slid(
    criterion: Criterion, mixture: Mixture, points: Array, heights: Array, held: Array
) -> tuple[Array, Array]:
    """Each point after the best move of two held factors by equal amounts, as a sample follows its dose."""
    region = criterion.region
    widths, axes = region.width[region.moving], np.eye(len(region.moving))
    for k in np.flatnonzero(held.sum(axis=1) > 1):
        directions = [
            (sign * axes[one] + other_sign * axes[other]) * widths[[one, other]].min() / widths
            for one, other in combinations(np.flatnonzero(held[k]).tolist(), 2)
            for sign in (1, -1)
            for other_sign in (1, -1)
        ]
        steps = (_SLIDES[:, None, None] * np.array(directions)).reshape(-1, len(widths))
        trials = region.moved(np.tile(points[k], (len(steps), 1)), steps)
        reached = criterion.sensitivity(trials, mixture)
        if reached.max() > heights[k]:
            points[k], heights[k] = trials[reached.argmax()], reached.max()
    return points, heights
