"""What users pass to the builders, as arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopt.checks import named, number, positive
from tdopt.criteria.accuracy import FIRST_ACCURACY, prepared, refined
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.errors import InputError, listing, suggestion
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem

#: The rivals' parameters: values by name, which every fit takes, or the ``fits`` of a result.
Parameters = Mapping[str, float] | Sequence[Any]


def compiled(
    problem: Problem, parameters: Sequence[Parameters], optima: Sequence[float] | None = None
) -> tuple[Criterion, list[Mixture]]:
    """The criterion, on meshes that suit these parameters, and a mixture for each set of them."""
    criterion = prepared(problem)
    if problem.combine == "maximin":
        if optima is None or len(optima) != len(problem.comparisons):
            raise InputError("a maximin problem needs optima=[...]: each comparison's own optimal value.")
        criterion = criterion.against(np.array([positive(optimum, "an optimum") for optimum in optima]))
    if isinstance(parameters, Mapping) or not len(parameters):
        raise InputError("give a list with at least one set of parameters, such as [{'K': 1.0}].")
    emphasis = criterion.objectives.mean(axis=0)
    mixtures = [
        Mixture(tuple(_rival_mixture(problem, rival, given) for rival in criterion.rivals), emphasis)
        for given in parameters
    ]
    return refined(criterion, criterion.region.sample(24), mixtures[-1], FIRST_ACCURACY), mixtures


def vector(rival: Rival, values: Mapping[str, float]) -> Array:
    """The rival's free parameters in order."""
    for name in rival.evaluator.free:
        if name not in named(values, "the parameters"):
            hint = suggestion(name, values)
            raise InputError(f"the parameter '{name}' of model '{rival.name}' needs a value. {hint}")
    return np.array([number(values[name], f"parameter '{name}'") for name in rival.evaluator.free])


def _rival_mixture(problem: Problem, rival: Rival, given: Parameters) -> RivalMixture:
    if isinstance(given, Mapping):
        return RivalMixture(
            np.arange(rival.size), np.tile(vector(rival, given), (rival.size, 1)), np.ones(rival.size)
        )
    first = {
        problem.comparisons[c].reference: int((rival.comparison == c).argmax()) for c in rival.references
    }
    fits = [fit for fit in given if getattr(fit, "rival", None) == rival.name and fit.reference in first]
    rows = np.array([first[fit.reference] + (fit.prior_row or 0) for fit in fits], dtype=int)
    if set(rows.tolist()) != set(range(rival.size)):
        raise InputError(f"the fits do not cover model '{rival.name}' against {listing(first)}.")
    thetas = np.array([vector(rival, fit.parameters) for fit in fits])
    shares = np.array([fit.share for fit in fits])
    return RivalMixture(rows, thetas, shares / np.bincount(rows, shares)[rows])
