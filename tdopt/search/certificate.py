"""Making the mixture behind the upper bound as plain as the bound allows, since users are shown it."""

import numpy as np

from tdopt.criteria.fits import LocalFits, Mixture, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.search.state import Search

#: A local fit can stand in for vectors of the mixture if its value is within this share of the best.
_TIE = 0.02


def simplify_mixture(search: Search) -> None:
    """Replace the mixture by the design's own fits, or else join its near twins, if the gap stays closed.

    Cutting planes and steps in the bound leave several vectors around each fit.
    """
    mixture, best = search.mixture, search.best
    if not search.closed or all((each.shares[each.shares > 0] == 1).all() for each in mixture.by_rival):
        return
    parts = zip(search.criterion.rivals, best.local_fits, mixture.by_rival, strict=True)
    on_fits, averaged = zip(*(_gathered(search, *part) for part in parts), strict=True)
    for by_rival in (on_fits, averaged):
        plain = Mixture(by_rival, mixture.emphasis)
        if search.criterion.sensitivity(best.points, plain).max() <= best.value + search.slack:
            height = float(search.finder.peaks(plain, best.points)[1][0])
            if height <= best.value + search.slack:
                search.mixture, search.upper = plain, height
                return


def _gathered(
    search: Search, rival: Rival, fits: LocalFits, mixed: RivalMixture
) -> tuple[RivalMixture, RivalMixture]:
    """The shares gathered on the tied fits that their vectors resemble: at those fits, and at their means."""
    points, mixed = search.best.points, mixed.take(mixed.shares > 0)
    ties = fits.leading | (fits.values <= (1 + _TIE) * fits.best().values[fits.rows])
    nearest = np.flatnonzero(fits.leading)[mixed.rows]
    for row in np.flatnonzero(np.bincount(fits.rows, ties) > 1):
        tied, own = np.flatnonzero(ties & (fits.rows == row)), mixed.rows == row
        these, those = (rival.means(points, each)[0] for each in (mixed.thetas[own], fits.thetas[tied]))
        gaps = rival.residuals.distances(points, these[:, None], those) @ search.best.weights
        nearest[own] = tied[gaps.argmin(axis=1)]
    used, groups = np.unique(nearest, return_inverse=True)
    shares, sums = np.bincount(groups, mixed.shares), np.zeros(fits.thetas[used].shape)
    np.add.at(sums, groups, mixed.shares[:, None] * mixed.thetas)
    means = (sums / shares[:, None]).clip(rival.low, rival.high)
    return RivalMixture(fits.rows[used], fits.thetas[used], shares), RivalMixture(
        fits.rows[used], means, shares
    )
