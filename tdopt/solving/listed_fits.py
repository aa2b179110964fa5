"""The fits that a result lists: the mixture that gives its upper bound, and best fits that are not in it."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from tdopt.criteria.fits import LocalFits, RivalMixture
from tdopt.criteria.regression import DesignRegression
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import on_bounds
from tdopt.results.findings import BestFit
from tdopt.roles.fit.global_fit import at_zero
from tdopt.search.state import Search

#: A vector of the mixture counts as a best fit if its value is within this share of the best.
_AS_GOOD = 1e-4
#: A vector with less than this share has too little say in the design for its bounds to be worth a warning.
_SLIGHT_SHARE = 1e-3

#: A fit after its place in the list.
_Placed = tuple[tuple[float, ...], BestFit]


def listed_fits(search: Search) -> tuple[tuple[BestFit, ...], tuple[BestFit, ...]]:
    """The mixture with its shares; and the design's best fits, for the rows where it holds none as good."""
    best, listed, others = search.best, list[_Placed](), list[_Placed]()
    mixture = search.mixture if math.isfinite(search.upper) else best.mixture
    for rival, fits, mixed in zip(search.criterion.rivals, best.local_fits, mixture.by_rival, strict=True):
        mixed, fits, lowest = mixed.take(mixed.shares > 0), fits.best(), np.full(rival.size, np.inf)
        support = best.weights > 0
        values = rival.distances(best.points[support], mixed.rows, mixed.thetas) @ best.weights[support]
        np.minimum.at(lowest, mixed.rows, values)
        apart = fits.take(lowest > (1 + _AS_GOOD) * fits.values + search.floors[rival.comparison])
        listed += _described(search, rival, mixed)
        others += _described(search, rival, RivalMixture(apart.rows, apart.thetas, np.ones(len(apart.rows))))
    first, second = (tuple(fit for _, fit in sorted(each, key=lambda e: e[0])) for each in (listed, others))
    return first, second


def bound_warnings(search: Search, fits: tuple[BestFit, ...]) -> Iterator[str]:
    """A sentence for each bound that some of the ``fits`` sit on."""
    models, fits = search.criterion.problem.models, tuple(fit for fit in fits if fit.share >= _SLIGHT_SHARE)
    totals, held = Counter(fit.rival for fit in fits), Counter[tuple[str, str, float]]()
    for fit in fits:
        for name in fit.at_bounds:
            nearest = min(models[fit.rival].bounds[name], key=lambda bound: abs(bound - fit.parameters[name]))
            held[fit.rival, name, nearest] += 1
    for (model, name, bound), count in held.items():
        often = f" in {count:,} of {totals[model]:,} fits" if totals[model] > 1 else ""
        yield (
            f"The fitted parameter '{name}' of model '{model}' sits on its bound {bound:g}{often}. "
            "The design depends on that bound: widen it if the parameter could lie beyond."
        )


def _described(search: Search, rival: Rival, mixed: RivalMixture) -> Iterator[_Placed]:
    """Each vector in the user's terms, after its place in the list: by comparison, by row and by share."""
    points = np.concatenate([search.best.points, search.region.sample(32)])
    everywhere = DesignRegression(rival, points, np.ones(len(points)), np.empty(0))
    thetas = at_zero(everywhere, LocalFits(mixed.rows, mixed.thetas, mixed.shares)).thetas
    names, held = rival.evaluator.free, on_bounds(thetas, rival.low, rival.high).tolist()
    for row, theta, share, flags in zip(
        mixed.rows.tolist(), thetas.tolist(), mixed.shares.tolist(), held, strict=True
    ):
        reference = rival.references[rival.comparison[row]]
        fit = BestFit(
            reference.name,
            rival.name,
            dict(zip(names, theta, strict=True)),
            share,
            tuple(name for name, flag in zip(names, flags, strict=True) if flag),
            None if reference.prior is None else int(rival.prior_row[row]),
        )
        yield (int(rival.comparison[row]), row, -share), fit
