"""Which settings are replicates of one another, although they were corrected by a little."""

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.problem.space import Factor, Levels

#: Neighbouring values of a factor belong together if they differ by this share of their size, or less.
#: That covers weighing and pipetting, and lies well below the steps of any dilution series.
NEAR = 0.04
#: A cluster is no wider than this many times that distance, and this many times nearer than its neighbours.
_WIDEST, _ISOLATION = 2.0, 3.0
#: Where fewer of the rows than this share have a replicate, settings are near by chance and not by plan.
_LEAST_REPLICATED = 1 / 3


def replicate_groups(problem: Problem, rows: Array) -> Array:
    """A number from 0 for each row of per-sample settings, which replicates share.

    The models are still fitted at the exact settings. The groups only decide which residuals the test
    averages, so a wrong one costs power and leaves the test's level as it is.
    """
    factors = problem.space.per_sample.factors.values()
    labels = np.column_stack([clusters(column, f) for column, f in zip(rows.T, factors, strict=True)])
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    if (np.bincount(groups)[groups] > 1).mean() < _LEAST_REPLICATED:
        return np.unique(rows + 0.0, axis=0, return_inverse=True)[1].ravel()
    return groups


def clusters(column: Array, factor: Factor) -> Array:
    """For each value of one factor, the smallest value of its cluster."""
    values, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(values) < 2 or (isinstance(factor, Levels) and factor.names):
        return column
    # For a temperature of about 300 K, it is the range that tells what a little is.
    width = max(factor.high - factor.low, values[-1] - values[0]) if factor.high > factor.low else np.inf
    # Where a range has both signs, 0 is a setting like any other, and as hard to hit.
    sizes = np.full(len(values), width / 4) if factor.low < 0 < factor.high else 0.0
    reach = NEAR * np.maximum(np.abs(values), sizes).clip(max=width)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    firsts = np.flatnonzero(gaps[:-1] > reach)
    lasts = np.r_[firsts[1:], len(values)] - 1
    spans = values[lasts] - values[firsts]
    holds = (spans <= _WIDEST * reach[lasts]) & (
        _ISOLATION * spans <= np.minimum(gaps[firsts], gaps[lasts + 1])
    )
    # Two values that are each repeated exactly were planned so.
    holds &= (lasts != firsts + 1) | (np.minimum(counts[firsts], counts[lasts]) < 2)
    if isinstance(factor, Levels):
        holds &= np.add.reduceat(1 * np.isin(values, factor.values), firsts) <= 1
    sizes = lasts - firsts + 1
    return np.where(np.repeat(holds, sizes), np.repeat(values[firsts], sizes), values)[which]
