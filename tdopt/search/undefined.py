"""Recognising a design whose value comes from points at which the rival cannot be computed.

Such a point rules out parameters at any weight, however small. The search then gives it none to speak of,
and no design attains the value that it approaches.
"""

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.rival import Rival
from tdopt.errors import InputError
from tdopt.evaluators.algebraic import AlgebraicEvaluator
from tdopt.evaluators.batches import paired
from tdopt.numerics.arrays import Array
from tdopt.problem.models.algebraic import Model
from tdopt.search.state import Search

#: A point below this weight gets no run in any real experiment.
_WEIGHTLESS = 1e-4
#: The share of the value that may rest on such points.
_HARMLESS = 1e-3


def refuse_undefined_rival(search: Search) -> None:
    """Raise an error if the best design's value falls without its weightless points, for that reason."""
    best = search.best
    light = best.weights < _WEIGHTLESS
    if not (light & (best.weights > 0)).any() or light.all():
        return
    points, weights = best.points[~light], best.weights[~light]
    without = search.fitter.fit(points, weights / weights.sum(), [best.local_fits], "warm")
    if without.value >= (1 - _HARMLESS) * best.value:
        return
    # Where a light point counts by its distance, and not by the wall that it sets, its weight matters.
    lighter = search.fitter.fit(
        best.points, best.weights * np.where(light, 1e-3, 1), [best.local_fits], "warm"
    )
    if lighter.value < (without.value + best.value) / 2:
        return
    for rival, fits in zip(search.criterion.rivals, without.local_fits, strict=True):
        fits = fits.best()
        for fit, point in np.argwhere(rival.distances(best.points[light], fits.rows, fits.thetas) == np.inf):
            where, theta = best.points[light][[point]], fits.thetas[[fit]]
            if not np.isfinite(rival.means(where, theta)[0]).all():
                raise _error(search, rival, where[0], theta[0])
            # Outside the noise's range the distance is truly infinite, so the value is right, but fragile.
            problem = search.criterion.problem
            search.context.warnings.append(
                f"The value needs a run at {describe(problem.space.point(where[0]))}, though its weight is "
                f"tiny: it rules out fits of model '{rival.name}' whose mean leaves the range of "
                f"{problem.noise.family} noise. Narrow the bounds, or keep the mean inside with max(...)."
            )
            return


def _error(search: Search, rival: Rival, point: Array, theta: Array) -> InputError:
    problem = search.criterion.problem
    values = describe(dict(zip(rival.evaluator.free, theta, strict=True)))
    cause = f"{part}. " if (part := _undefined_part(search, rival, point, theta)) else ""
    return problem.error(
        f"model '{rival.name}' is undefined at {describe(problem.space.point(point))} with {values}, which "
        f"fit the other points best. A run there would count only because the model fails. {cause}Say "
        "what happens there, as max(..., 0) does, or narrow the bounds or the factors.",
        "models",
        rival.name,
    )


def _undefined_part(search: Search, rival: Rival, point: Array, theta: Array) -> str:
    """The part of a formula that fails at some sample of ``point``, in words. Empty for other models."""
    problem = search.criterion.problem
    if not isinstance(problem.models[rival.name], Model):
        return ""
    formulas = AlgebraicEvaluator(problem.per_sample, rival.name, rival.evaluator.free)
    rows = paired(problem.space.samples(point[None])[0], theta[None])
    return next(filter(None, map(formulas.undefined_part, rows)), "")
