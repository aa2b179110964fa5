"""DISC-MD (Mogalle et al., Algorithm 1): cutting planes for the weights on finitely many points."""

from collections.abc import Iterable

import numpy as np

from tdopt.criteria.fits import FittedDesign
from tdopt.numerics.arrays import Array
from tdopt.roles.weights import Weighting
from tdopt.search.state import Search


def disc_md(search: Search) -> None:
    """DISC-MD on every point of a finite space."""
    search.cuts.add_points(search.region.points)
    fit = search.best
    for _ in search.budget:
        fit, weighting = cutting_plane(search, fit)
        search.peaks(fit.mixture)
        search.peaks(weighting.mixture)
        if search.closed:
            return


def best_weights(search: Search, fit: FittedDesign, steps: Iterable[int]) -> tuple[FittedDesign, Weighting]:
    """DISC-MD on the candidates so far, until its rule holds there or the cuts have nothing to add."""
    for _ in steps:
        fit, weighting = cutting_plane(search, fit)
        slack = search.settings.inner_slack(fit.value)
        heights = search.criterion.sensitivity(fit.points, fit.mixture)
        if spread(fit, heights, heights.max()) <= slack or weighting.bound - fit.value <= 0.1 * slack:
            break
    return fit, weighting


def cutting_plane(search: Search, previous: FittedDesign) -> tuple[FittedDesign, Weighting]:
    """One round: weights from the linear program, then the regularised fit as a new cut."""
    weighting = search.weigher.weigh(search.cuts)
    fit = search.fit(search.cuts.points, weighting.weights, [previous], "sobol", search.settings.regulariser)
    search.cuts.add_best(fit)
    return fit, weighting


def spread(fit: FittedDesign, heights: Array, peak: float) -> float:
    """The paper's stopping measure: how far the peak lies above the lowest support point."""
    return peak - float(np.min(heights[fit.weights > 0]))
