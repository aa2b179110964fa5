"""The method of Dette, Melas and Guchenko (2015): add every peak, then weigh by a quadratic program."""

from dataclasses import replace

import numpy as np

from tdopt.criteria.fits import FittedDesign
from tdopt.roles.clock import LimitReached
from tdopt.search.simplify import shifted_to
from tdopt.search.state import Search

#: A step that still lowers the value after this many halvings is not taken.
_HALVINGS = 12
#: After this many rounds that leave the gap as it was, the method has stalled.
_PATIENCE = 5


def dette(search: Search) -> None:
    """Several responses are stacked. A step that lowers the value is halved, which the original omits."""
    fit, idle = search.best, 0
    for _ in search.budget:
        before = search.gap
        points, heights = search.peaks(fit.mixture)
        if search.closed:
            return
        new = points[heights > fit.value]
        points, weights = shifted_to(fit, new, 0.0 if heights[0] < np.inf else 0.1)
        fit = (
            replace(fit, points=points, weights=weights)
            if heights[0] < np.inf
            else search.fit(points, weights, [fit], "sobol")
        )
        for _ in range(search.settings.inner_max_iterations):
            fit = _reweighed(search, fit)
            if search.criterion.sensitivity(fit.points, fit.mixture).max() - fit.value <= max(
                search.settings.inner_slack(fit.value) / 2, 1e-2 * search.gap
            ):
                break
        fit = search.fit(fit.points[fit.weights > 0], fit.weights[fit.weights > 0], [fit], "sobol")
        idle = idle + 1 if search.gap >= before else 0
        if idle >= _PATIENCE:
            raise LimitReached("stalled")


def _reweighed(search: Search, fit: FittedDesign) -> FittedDesign:
    step = search.weigher.weigh_quadratically(search.criterion, fit) - fit.weights
    for halvings in range(_HALVINGS):
        trial = search.fitter.fit(fit.points, fit.weights + step / 2**halvings, [fit.local_fits], "warm")
        if trial.value >= fit.value * (1 - 1e-11):
            return trial
    return fit
