"""A grid of times among which the samples of a run are chosen, before a local search frees them."""

import numpy as np

from tdopt.evaluators.region.region import BEFORE_A_BREAK
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.sampling import Sampling

#: At the start a response may change within any short time, so this many decades get geometric steps.
_DECADES = 6
#: The same after a dose or a switch, as shares of the time until the next one.
_AFTER_A_BREAK = np.array([0.003, 0.01, 0.03, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8])
#: Breaks and known times may each add up to so many times the even steps to the grid.
_MOST_ADDED = 3


def time_grid(sampling: Sampling, steps: int, breaks: Array, known: Array) -> Array:
    """Rising times: about ``steps`` even ones, more after the start and after ``breaks``, and the ``known``.

    The best samples often crowd as closely as their spacing lets them. So a whole number of steps makes one
    spacing, and a time that is likely to be taken has its neighbours at that distance on the grid too.
    """
    low, high, gap = sampling.factor.low, sampling.factor.high, sampling.least_gap
    step = (high - low) / steps
    if gap > step / 2:
        step = gap / np.ceil(gap / step)
    even = np.arange(low, high, step)
    early = low + (high - low) * np.logspace(-_DECADES, -1, steps // 4)
    breaks = breaks[(low < breaks) & (breaks <= high)]
    before = breaks - BEFORE_A_BREAK * (high - low)
    after = (breaks + np.outer(_AFTER_A_BREAK, np.diff(breaks, append=high))).T.ravel()
    chain = gap * np.arange(sampling.count)
    # Where the spacing is finer than the grid, a crowd of samples needs times of its own.
    offsets = np.r_[chain[1:], -chain[1:]] if gap <= step / 2 else np.array([gap, -gap])
    beside = np.add.outer(np.unique(np.r_[known, breaks, before]), offsets).ravel()
    added = [thinned(each, _MOST_ADDED * steps) for each in (np.r_[breaks, before], after, beside)]
    times = np.unique(np.concatenate([even, early, low + chain, high - chain, known, *added]))
    times = times[(low <= times) & (times <= high)]
    # Times that differ by rounding alone would pass for the two sides of a hill.
    times = times[np.diff(times, prepend=-np.inf) > 1e-14 * max(abs(low), abs(high))]
    times[-1] = high
    return times
