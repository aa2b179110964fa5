"""A grid of times among which the samples of a run are chosen, before a local search frees them."""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.evaluators.batches import paired
from tdopt.evaluators.region.segments import BEFORE_A_BREAK, time_columns
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.sampling import Sampling

#: At the start a response may change within any short time, so this many decades get geometric steps.
_DECADES = 6
#: The same after a dose or a switch, as shares of the time until the next one.
_AFTER_A_BREAK = np.array([0.003, 0.01, 0.03, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8])
#: The times that may be added for one reason, as a multiple of the even steps, where times are cheap.
_MOST_ADDED = 3
#: The breaks of this many runs and parameter vectors are put on the grid.
_ASKED_FOR_BREAKS = 4


def breaks_in(criterion: Criterion, mixture: Mixture, runs: Array, column: int) -> Array:
    """The values of a column of times at which a model's responses may jump or kink in these runs."""
    models = [(each.name, each.evaluator, each.parameters) for each in criterion.references.values()]
    models += [(rival.name, rival.evaluator, thetas) for rival, _, thetas, _ in criterion.terms(mixture)]
    breaks = [
        evaluator.breaks(paired(thinned(runs, _ASKED_FOR_BREAKS), thinned(vectors, _ASKED_FOR_BREAKS)))
        for name, evaluator, vectors in models
        if column in time_columns(criterion.problem, name)
    ]
    return np.unique(np.concatenate([np.empty(0), *breaks]))


def time_grid(sampling: Sampling, steps: int, breaks: Array, known: Array, is_dear: bool = False) -> Array:
    """Rising times: about ``steps`` even ones, more after the start and after ``breaks``, and the ``known``.

    The best samples often crowd as closely as their spacing lets them. So a whole number of steps makes one
    spacing, and a time that is likely to be taken has its neighbours at that distance on the grid too.
    If each time ``is_dear``, many breaks get fewer times each.
    """
    low, high, gap = sampling.factor.low, sampling.factor.high, sampling.least_gap
    step = (high - low) / steps
    if gap > step / 2:
        step = gap / np.ceil(gap / step)
    even = np.arange(low, high, step)
    early = low + (high - low) * np.logspace(-_DECADES, -1, steps // 4)
    breaks = breaks[(low < breaks) & (breaks <= high)]
    before = breaks - BEFORE_A_BREAK * (high - low)
    most, shares = steps * (1 if is_dear else _MOST_ADDED), _AFTER_A_BREAK
    if is_dear and len(breaks):
        shares = thinned(shares[::-1], max(2 * most // len(breaks), 3))
    after = (breaks + np.outer(shares, np.diff(breaks, append=high))).ravel()
    chain = gap * np.arange(sampling.count)
    # Where the spacing is finer than the grid, a crowd of samples needs times of its own.
    offsets = np.r_[chain[1:], -chain[1:]] if gap <= step / 2 else np.array([gap, -gap])
    anchors = thinned(np.unique(np.r_[known, breaks, before]), most // max(len(offsets), 1))
    beside = np.add.outer(anchors, offsets)
    times = np.concatenate([even, early, low + chain, high - chain, after, beside.ravel()])
    return _distinct(times, np.r_[low, high, known, breaks, before], low, high)


def _distinct(times: Array, exact: Array, low: float, high: float) -> Array:
    """Both lists in rising order. Times that differ by rounding alone would pass for the sides of a hill.

    Of such times, one that is ``exact`` is kept.
    """
    rounding, exact = 1e-14 * max(abs(low), abs(high)), np.unique(exact)
    nearest = exact[np.searchsorted(exact, times - rounding).clip(max=len(exact) - 1)]
    times = np.union1d(exact, times[np.abs(times - nearest) > rounding])
    times = times[(low <= times) & (times <= high)]
    return times[np.diff(times, prepend=-np.inf) > rounding]
