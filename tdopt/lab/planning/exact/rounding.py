"""Whole numbers of runs, without a model: rounding, moves between points, and enumeration.

A run at each point has a ``charge``, and the charges of a design may sum to ``limit`` at most. For a plan of
N runs every charge is 1 and the limit is N. For a budget the charges are the costs.
"""

import numpy as np

from tdopt.numerics.arrays import Array

#: Enumeration gives up beyond these sizes, which keep it to a fraction of a second.
_MOST_POINTS, _MOST_RUNS, _MOST_DESIGNS = 150, 200, 40_000
#: Where charges differ, a swap such as three runs for two can pay. So every amount up to this one is tried.
_SMALL_AMOUNTS = 8
#: Charges may exceed the limit by this share of it, so that three runs at 0.1 fit into 0.3.
_ROUNDING = 1e-12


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


def affordable(money: Array | float, charges: Array | float, limit: float) -> Array:
    """How many runs at these ``charges`` the ``money`` buys."""
    return np.floor((money + _ROUNDING * limit) / np.asarray(charges)).clip(min=0).astype(int)


def rounded(weights: Array, charges: Array, limit: float) -> Array:
    """Counts in about the proportions ``weights``, as many as ``limit`` allows."""
    used = np.flatnonzero(weights > 0)
    shares, charged = weights[used] / weights.sum(), charges[used]
    some = efficient_rounding(shares, int(affordable(limit, shares @ charged, limit)))
    while some @ charged > limit * (1 + _ROUNDING):
        some[np.argmax(np.where(some > 0, (some - 1) / shares, -1))] -= 1
    while (room := affordable(limit - some @ charged, charged, limit)).any():
        behind = np.argmin(np.where(room > 0, some / shares, np.inf))
        some[behind] += max(room[behind] // len(used), 1)
    counts = np.zeros(len(weights), dtype=int)
    counts[used] = some
    return counts


def moves(counts: Array, charges: Array, limit: float, heights: Array, slack: float) -> tuple[Array, Array]:
    """Three points for each move (move, 3), and the changes in their counts.

    The first point gives up 1, 2, 4, ... or all of its runs, and the second gets as many as that pays for.
    What is still left goes to the third, the cheapest point of the design. Left out are the moves that lose
    more than ``slack`` by the linear estimate ``heights``.
    """
    support, targets = np.flatnonzero(counts), np.arange(len(counts))
    spare, is_even = limit - counts @ charges, charges.min() == charges.max()
    places, changes = [], []
    for source in support:
        held = int(counts[source])
        small = () if is_even else range(min(held, _SMALL_AMOUNTS))
        amounts = np.unique([*small, held, *(2 ** np.arange(held.bit_length()))])[:, None]
        money = spare + amounts * charges[source]
        bought = affordable(money, charges, limit)
        others = support[support != source]
        third = others[charges[others].argmin()] if len(others) else source
        rest = affordable(money - bought * charges, charges[third], limit)
        rest = rest * ((targets != third) & (third != source))
        gains = bought * heights + rest * heights[third] - amounts * heights[source]
        row, target = np.nonzero((gains > -slack) & (bought > 0) & (targets != source))
        places.append(np.column_stack([np.full(len(row), source), target, np.full(len(row), third)]))
        changes.append(np.column_stack([-amounts[row, 0], bought[row, target], rest[row, target]]))
    return np.concatenate(places), np.concatenate(changes)


def designs_above(heights: Array, needed: Array, charges: Array, limit: float) -> tuple[Array, Array] | None:
    """All counts with ``heights @ counts > needed`` in every row, or None if there are too many to list.

    Only those are listed that leave no room for a further run. They come as the points that they use, and
    a row of counts for each design. This is branch and bound, breadth first: a partial design is dropped if
    it falls short even with the rest of the limit spent at the best rate that is left.
    """
    rates, room = heights / charges, affordable(limit, charges, limit)
    reachable = heights + (limit - charges) * rates.max(axis=1, keepdims=True)
    points = np.flatnonzero((reachable > needed[:, None]).all(axis=0) & (room > 0))
    if len(points) > _MOST_POINTS or room[points].max(initial=0) > _MOST_RUNS:
        return None
    # Poor points go first: few runs can be spared for them, so the list stays short for longer.
    points = points[np.argsort(rates[0, points], kind="stable")]
    counts, sums, left = np.zeros((1, len(points)), dtype=np.uint8), -needed[None], np.array([1.0 * limit])
    for column, point in enumerate(points):
        is_last, most = column == len(points) - 1, affordable(left, charges[point], limit)
        best_rates = rates[:, points[column + 1 :]].max(axis=1, initial=0)
        kept, size = [], 0
        for amount in range(room[point] + 1):
            rows = np.flatnonzero(most == amount if is_last else most >= amount)
            after = left[rows, None] - amount * charges[point]
            kept.append(rows[(sums[rows] + amount * heights[:, point] + after * best_rates > 0).all(axis=1)])
            if (size := size + len(kept[-1])) > _MOST_DESIGNS:
                return None
        rows, amounts = np.concatenate(kept), np.repeat(np.arange(len(kept)), list(map(len, kept)))
        counts, left = counts[rows], left[rows] - amounts * charges[point]
        sums = sums[rows] + np.outer(amounts, heights[:, point])
        counts[:, column] = amounts
    is_full = affordable(left, charges[points].min(initial=limit), limit) == 0
    return points, counts[is_full].astype(int)
