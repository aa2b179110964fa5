"""The Vector Direction Method (Atkinson and Fedorov, 1975): shift ever less weight to the farthest point."""

import numpy as np

from tdopt.methods.search import Search
from tdopt.numerics.fits import Fit
from tdopt.problem.checks import Array


def vdm(search: Search) -> None:
    """The steps are 1/2, 1/3, 1/4 and so on."""
    fit = search.best
    for iteration in search.budget:
        farthest = search.peaks(fit.mixture)[0][:1]
        if search.closed:
            return
        fit = search.fit(*shifted_to(fit, farthest, 1 / (iteration + 1)), [fit], "sobol")


def shifted_to(fit: Fit, points: Array, share: float, weights: Array | None = None) -> tuple[Array, Array]:
    """The design of ``fit`` with ``share`` of its weight on ``points``: by ``weights``, or evenly."""
    merged, places = np.unique(np.concatenate([fit.points, points]), axis=0, return_inverse=True)
    weights = np.full(len(points), 1 / max(len(points), 1)) if weights is None else weights
    return merged, np.bincount(places.ravel(), np.r_[(1 - share) * fit.weights, share * weights])
