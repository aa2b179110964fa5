"""Ending a search whose optimum spreads its weight over an interval, as against a fitted breakpoint or lag.

Between any two points the rival then has another fit that ties, and no finite design is optimal. Each further
digit of efficiency would take three times the points.
"""

from typing import NoReturn

import numpy as np

from tdopt.criteria.regression import DesignRegression
from tdopt.evaluators.batches import paired
from tdopt.methods.cutting_planes import thin_out
from tdopt.roles.clock import LimitReached
from tdopt.search.state import Search

#: A design is spreading once it has more points than this, and so many fits within a hundredth of the best.
_MOST_POINTS, _CROWD_OF_FITS = 36, 8
#: Two of them are neighbours if their residuals differ by less than this share of their value.
_NEIGHBOURS = 0.5
#: Such a search is stopped at this relative gap.
_GAP = 3e-3


def stop_if_spreading(search: Search) -> None:
    """Stop a search whose design has grown large against a range of fits that tie."""
    best = search.best
    if search.region.finite or len(best.weights) <= _most_points(search) or search.gap > _GAP * best.value:
        return
    for rival, fits in zip(search.criterion.rivals, best.local_fits, strict=True):
        ties = fits.take(fits.values <= 1.01 * fits.best().values[fits.rows])
        ties = ties.take(ties.rows == np.bincount(ties.rows).argmax())
        regression = DesignRegression(rival, best.points, best.weights, rival.targets(best.points))
        r = regression.residuals(ties.thetas, ties.rows)
        # Unlike aliases, the fits of one range each have a close neighbour.
        gaps = ((r[:, None] - r) ** 2).sum(axis=2) + np.diag(np.full(len(r), np.inf))
        if (gaps.min(axis=1) <= _NEIGHBOURS * ties.values).sum() >= _CROWD_OF_FITS:
            _stop(
                search,
                f"'{rival.name}' has a whole range of fits that tie, as with a fitted breakpoint or lag",
            )


def stop_at_a_fitted_lag(search: Search, setbacks: int) -> None:
    """Stop a search that has slowed down against a rival whose doses or events move with its parameters.

    Its rounds are too costly to wait for the design to spread. Each setback doubles the gap that will do.
    """
    best = search.best
    if search.region.finite or search.gap > _GAP * 2 ** min(setbacks - 1, 3) * best.value:
        return
    for rival, fits in zip(search.criterion.rivals, best.local_fits, strict=True):
        theta = fits.thetas[:1]
        vectors = theta, theta + 0.01 * (rival.low - theta), theta + 0.01 * (rival.high - theta)
        here, *moved = (rival.evaluator.breaks(paired(best.points, each)) for each in vectors)
        if not all(np.array_equal(here, each) for each in moved):
            _stop(search, f"'{rival.name}' has a dose or an event at a fitted time")


def _most_points(search: Search) -> int:
    return max(_MOST_POINTS, 3 * sum(len(rival.low) for rival in search.criterion.rivals))


def _stop(search: Search, cause: str) -> NoReturn:
    if len(search.best.weights) > _most_points(search):
        thin_out(search, _most_points(search))
    search.context.warnings.append(
        f"Model {cause}. The optimum then tends to spread its weight over an interval, and more rounds or "
        "points would gain little."
    )
    raise LimitReached("stalled")
