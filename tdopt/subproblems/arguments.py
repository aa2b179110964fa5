"""What users pass to the builders, as arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopt.errors import InputError, listing, suggestion
from tdopt.numerics.criterion import Criterion
from tdopt.numerics.fits import Blend, Mixture
from tdopt.numerics.preparing import FIRST_ACCURACY, prepared, refined
from tdopt.numerics.rivalry import Rivalry
from tdopt.problem.checks import Array, named, number, positive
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
        Mixture(tuple(_blend(problem, rivalry, given) for rivalry in criterion.rivalries), emphasis)
        for given in parameters
    ]
    return refined(criterion, criterion.region.sample(24), mixtures[-1], FIRST_ACCURACY), mixtures


def vector(rivalry: Rivalry, values: Mapping[str, float]) -> Array:
    """The rival's free parameters in order."""
    for name in rivalry.evaluator.free:
        if name not in named(values, "the parameters"):
            hint = suggestion(name, values)
            raise InputError(f"the parameter '{name}' of model '{rivalry.name}' needs a value. {hint}")
    return np.array([number(values[name], f"parameter '{name}'") for name in rivalry.evaluator.free])


def _blend(problem: Problem, rivalry: Rivalry, given: Parameters) -> Blend:
    if isinstance(given, Mapping):
        return Blend(
            np.arange(rivalry.size), np.tile(vector(rivalry, given), (rivalry.size, 1)), np.ones(rivalry.size)
        )
    first = {
        problem.comparisons[c].reference: int((rivalry.comparison == c).argmax()) for c in rivalry.references
    }
    fits = [fit for fit in given if getattr(fit, "rival", None) == rivalry.name and fit.reference in first]
    rows = np.array([first[fit.reference] + (fit.prior_row or 0) for fit in fits], dtype=int)
    if set(rows.tolist()) != set(range(rivalry.size)):
        raise InputError(f"the fits do not cover model '{rivalry.name}' against {listing(first)}.")
    thetas = np.array([vector(rivalry, fit.parameters) for fit in fits])
    shares = np.array([fit.share for fit in fits])
    return Blend(rows, thetas, shares / np.bincount(rows, shares)[rows])
