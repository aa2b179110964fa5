"""The full semi-infinite program, solved by the method of Blankenship and Falk (1976)."""

import numpy as np

from tdopt.methods.disc_md import disc_md
from tdopt.roles.full import best_design
from tdopt.search.state import Search


def blankenship_falk(search: Search) -> None:
    """The upper level chooses points and weights against the cuts; the lower level's fit is the next cut.

    On a finite space the upper level is a linear program over all points, which makes this DISC-MD.
    Elsewhere no solver proves the upper level optimal in useful time. So it starts from the best design
    on the points seen so far, and that program's mixture gives the bound.
    """
    if search.region.finite:
        return disc_md(search)
    cuts, fit = search.cuts, search.best
    size = 1 + max(len(rival.low) for rival in search.criterion.rivals)
    for _ in search.budget:
        seen = search.weigher.weigh(cuts)
        peaks = search.peaks(seen.mixture)[0][:size]
        if search.closed:
            return
        support = seen.weights > 0
        spare = peaks[: max(size - support.sum(), 0)]
        start = (
            np.concatenate([cuts.points[support], spare]),
            np.r_[seen.weights[support], np.zeros(len(spare))],
        )
        points, weights = best_design(search.context.solvers["full"], search.context.clock, cuts, *start)
        fit = search.fit(points, weights, [fit], "sobol", search.settings.regulariser)
        cuts.add_best(fit)
        cuts.add_points(np.concatenate([points, peaks]))
