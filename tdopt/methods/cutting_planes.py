"""The cutting planes of the default method: slow near the end, but they always make progress."""

import numpy as np

from tdopt.criteria.cuts import Cuts
from tdopt.criteria.fits import FittedDesign
from tdopt.numerics.arrays import Array
from tdopt.search.simplify import merged, shifted_to, trimmed
from tdopt.search.state import Search

#: Beyond this many cuts or points, the older half is dropped unless it is in use.
_MOST_CUTS = 300
#: A cut is made this far on the way from the best design to the linear program's, where it is deeper than at
#: the end (Ben-Ameur and Neto's in-out separation). Every fourth is made at the end, which ensures progress.
_STRIDE = 0.3
_STRIDES = (1.0, _STRIDE, _STRIDE, _STRIDE)
#: These also reach an optimum that differs from the best design by weights as small as the tolerance.
_SHRINKING_STRIDES = (1.0, 1e-1, 1e-3, 1e-5)
#: Weights below this share of the largest are the linear program's rounding.
_TRACE = 1e-9
#: The rounds that reweigh a design whose points have been thinned out.
_REWEIGHINGS = 20


def cutting_planes(
    search: Search, fits: list[FittedDesign], peaks: Array, rounds: int, is_stuck: bool = False
) -> None:
    """Rounds of 2-ADAPT-MD that add every peak of the linear program's mixture, from ``fits`` on.

    If the search ``is_stuck``, the optimum may lie very near the best design, and the strides shrink.
    """
    cuts, fit = search.cuts, fits[-1]
    cuts.add_points(np.concatenate([fit.points, peaks]))
    for each in fits:
        cuts.add(each.local_fits)
    weighting = search.weigher.weigh(cuts)
    for number in range(rounds):
        support = weighting.weights > 0
        peaks, heights = search.peaks(weighting.mixture, cuts.points[support])
        if search.closed:
            return
        share = (_SHRINKING_STRIDES if is_stuck else _STRIDES)[number % len(_STRIDES)]
        design = shifted_to(search.best, cuts.points[support], share, weighting.weights[support])
        fit = search.fit(*trimmed(*design, _TRACE), [fit, search.best], "broad")
        cuts.add(fit.local_fits)
        search.remember(fit)
        cuts.add_points(peaks[heights > weighting.bound])
        weighting = search.weigher.weigh(cuts)
    if max(cuts.distances.shape) > _MOST_CUTS:
        cuts.keep(_recent_or(weighting.shares > 0), _recent_or(weighting.weights > 0))


def thin_out(search: Search, most: int) -> None:
    """Replace the best design by one on at most ``most`` points, though its value is a little lower."""
    best, fits = search.best, []
    # Points may crowd evenly, or over the decades at the low end of a range.
    for graded in (False, True):
        points, weights, radius = best.points, best.weights, 1e-3
        while len(points) > most and radius < 1e3:
            points, weights = merged(search.region, best.points, best.weights, radius, graded)
            radius *= 1.3
        fits.append(search.fitter.fit(points, weights, [best.local_fits], "broad"))
    fit = max(fits, key=lambda each: (len(each.points) <= most, each.value))
    points = fit.points
    search.best = fit = search.fitter.fit(points, fit.weights, [fit.local_fits], "thorough")
    cuts, weigher = Cuts(search.criterion, points), search.new_weigher()
    for _ in range(_REWEIGHINGS):
        cuts.add(fit.local_fits)
        design = shifted_to(search.best, points, _STRIDE, weigher.weigh(cuts).weights)
        fit = search.fit(*design, [fit, search.best], "broad")


def _recent_or(used: Array) -> Array:
    return used | (np.arange(len(used)) >= len(used) - _MOST_CUTS // 2)
