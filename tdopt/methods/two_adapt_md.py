"""2-ADAPT-MD (Mogalle et al., Algorithm 2): DISC-MD on candidates that grow by the farthest point."""

from tdopt.methods.disc_md import best_weights, spread
from tdopt.search.state import Search


def two_adapt_md(search: Search) -> None:
    """The paper's rule needs a unique fit, known more exactly than a linear program can give at tight
    tolerances. So when it fails on the candidates themselves, the program's mixture gives the bound.
    """
    fit = search.best
    for _ in search.budget:
        fit, weighting = best_weights(search, fit, range(search.settings.inner_max_iterations))
        points, heights = search.peaks(fit.mixture)
        on_candidates = search.criterion.sensitivity(fit.points, fit.mixture)
        if spread(fit, on_candidates, heights[0]) <= search.slack and search.closed:
            return
        search.cuts.add_points(points[:1])
        if spread(fit, on_candidates, on_candidates.max()) > search.settings.inner_slack(fit.value):
            search.cuts.add_points(search.peaks(weighting.mixture)[0][:1])
            if search.closed:
                return
        elif search.vanishes:
            return
