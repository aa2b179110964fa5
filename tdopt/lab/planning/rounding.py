"""Whole numbers of runs, without a model: rounding, moves between points, and enumeration."""

import numpy as np

from tdopt.numerics.arrays import Array

_MOST_POINTS = 150
_MOST_RUNS = 200
_MOST_DESIGNS = 40_000


def efficient_rounding(weights: Array, runs: int) -> Array:
    """Counts that sum to ``runs``, with the least ratio of count to weight as high as it can be."""
    counts, used = np.zeros(len(weights), dtype=int), np.flatnonzero(weights > 0)
    used = used[np.argsort(-weights[used], kind="stable")]
    shares = weights[used] / weights.sum()
    some = np.ceil((runs - len(used) / 2) * shares).clip(min=0).astype(int)
    while some.sum() < runs:
        some[np.argmin(some / shares)] += 1
    while some.sum() > runs:
        some[len(some) - 1 - np.argmax(((some - 1) / shares)[::-1])] -= 1
    counts[used] = some
    return counts


def moves(counts: Array, heights: Array, slack: float) -> tuple[Array, Array]:
    """Pairs of points (move, 2) and the changes in their counts: 1, 2, 4, ... or all runs move across.

    Left out are the moves that lose more than ``slack`` by the linear estimate ``heights``.
    """
    pairs, changes = [], []
    for source in np.flatnonzero(counts):
        held = int(counts[source])
        amounts = np.unique([held, *(2 ** np.arange(held.bit_length()))])
        which, targets = np.nonzero(np.outer(amounts, heights - heights[source]) > -slack)
        which, targets = which[targets != source], targets[targets != source]
        pairs.append(np.column_stack([np.full(len(targets), source), targets]))
        changes.append(np.outer(amounts[which], [-1, 1]))
    return np.concatenate(pairs), np.concatenate(changes)


def designs_above(heights: Array, needed: Array, runs: int) -> tuple[Array, Array] | None:
    """All counts with ``heights @ counts > needed`` in every row, or None if there are too many to list.

    They come as the points that they use, and a row of counts for each design.
    """
    reachable = heights + (runs - 1) * heights.max(axis=1, keepdims=True)
    points = np.flatnonzero((reachable > needed[:, None]).all(axis=0))
    if len(points) > _MOST_POINTS or runs > _MOST_RUNS:
        return None
    # Poor points go first: few runs can be spared for them, so the list stays short for longer.
    points = points[np.argsort(heights[0, points], kind="stable")]
    counts, sums, left = np.zeros((1, len(points)), dtype=np.uint8), -needed[None], np.array([runs])
    for column, point in enumerate(points):
        is_last = column == len(points) - 1
        best_after = heights[:, points[column + 1 :]].max(axis=1, initial=0)
        kept, size = [], 0
        for amount in range(runs + 1):
            rows = np.flatnonzero(left == amount if is_last else left >= amount)
            reach = sums[rows] + amount * heights[:, point] + (left[rows, None] - amount) * best_after
            kept.append(rows[(reach > 0).all(axis=1)])
            if (size := size + len(kept[-1])) > _MOST_DESIGNS:
                return None
        rows, amounts = np.concatenate(kept), np.repeat(np.arange(runs + 1), list(map(len, kept)))
        counts, sums, left = (
            counts[rows],
            sums[rows] + np.outer(amounts, heights[:, point]),
            left[rows] - amounts,
        )
        counts[:, column] = amounts
    return points, counts[left == 0].astype(int)
