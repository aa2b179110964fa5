"""The chosen sampling times of runs as arrays (run, sample): listing them, and keeping them in order."""

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.problem.factors import Levels
from tdopt.problem.sampling import Sampling


def all_schedules(sampling: Sampling) -> Array:
    """Every way to choose a run's samples among the levels."""
    assert isinstance(sampling.factor, Levels)
    levels = np.array(sampling.factor.values)
    followers, latest = sampling.followers(levels), _latest(sampling, levels)
    chosen = np.arange(latest[0] + 1)[:, None]
    for last in latest[1:]:
        options = np.arange(last + 1)
        which, following = np.nonzero(options >= followers[chosen[:, -1:]])
        chosen = np.c_[chosen[which], following]
    return levels[chosen]


def spread_schedules(sampling: Sampling, unit: Array) -> Array:
    """Allowed times from any points of the unit cube, such that evenly spread points stay so."""
    factor, unit = sampling.factor, np.sort(unit, axis=1)
    if isinstance(factor, Levels):
        places = (unit * len(factor.values)).astype(int).clip(max=len(factor.values) - 1)
        return in_order(sampling, np.array(factor.values)[places])
    reserved = sampling.least_gap * np.arange(sampling.count)
    last = np.where(unit < 1, factor.low + reserved[-1] + unit * _leeway(sampling), factor.high)
    return np.where(unit > 0, last - reserved[::-1], factor.low + reserved).clip(factor.low, factor.high)


def in_order(sampling: Sampling, times: Array) -> Array:
    """Allowed times near these: sorted, and moved apart where they lie closer than the spacing."""
    factor, times = sampling.factor, np.sort(times, axis=1)
    if isinstance(factor, Levels):
        levels = np.array(factor.values)
        followers = sampling.followers(levels)
        places = np.minimum(np.searchsorted(levels, times), _latest(sampling, levels))
        for k in range(1, sampling.count):
            places[:, k] = np.maximum(places[:, k], followers[places[:, k - 1]])
        return levels[places]
    # Less the spacings before it, each time need only be no earlier than the one before.
    reserved = sampling.least_gap * np.arange(sampling.count)
    slack = times - reserved
    pushed, pulled = np.maximum.accumulate(slack, 1), np.minimum.accumulate(slack[:, ::-1], 1)[:, ::-1]
    even = ((pushed + pulled) / 2).clip(factor.low, factor.low + _leeway(sampling))
    return np.where(even == slack, times, even + reserved).clip(factor.low, factor.high)


def _leeway(sampling: Sampling) -> float:
    """What is left of the range once the spacings are taken out."""
    return max(sampling.factor.high - sampling.factor.low - (sampling.count - 1) * sampling.least_gap, 0.0)


def _latest(sampling: Sampling, levels: Array) -> Array:
    """For each sample, the last level that leaves room for the samples after it."""
    followers, latest = sampling.followers(levels), [len(levels) - 1]
    while len(latest) < sampling.count:
        latest.append(int(np.searchsorted(followers, latest[-1], side="right")) - 1)
    return np.array(latest[::-1])
