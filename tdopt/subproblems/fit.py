"""The weighted least-squares fit of a rival to a reference."""

from collections.abc import Mapping

import numpy as np
from pyomo.core import ConcreteModel, Expression, Objective, Var, quicksum

from tdopt.errors import InputError
from tdopt.numerics.fits import Blend, Mixture
from tdopt.numerics.preparing import FIRST_ACCURACY, prepared, refined
from tdopt.numerics.rivalry import Rivalry
from tdopt.numerics.starts import screened_starts
from tdopt.problem.checks import Array, count, number
from tdopt.problem.design import Design
from tdopt.problem.problem import Problem
from tdopt.subproblems.arguments import vector
from tdopt.subproblems.distance import distance, embedded, lifted


def fit_model(
    problem: Problem,
    design: Design,
    *,
    regulariser: float = 0.0,
    start: Mapping[str, float] | None = None,
    comparison: int = 0,
    prior_row: int = 0,
) -> ConcreteModel:
    """Minimise Σ (w_i + regulariser) d(x_i, θ) over the rival's parameters θ, for one comparison.

    After a solve, ``model.parameters[name]`` is the fit and ``model.value`` that sum. Without ``start``
    the parameters start at the best of a small sample.
    """
    count(comparison, "comparison", len(problem.comparisons) - 1, least=0)
    if number(regulariser, "regulariser") < 0:
        raise InputError(f"regulariser must be 0 or more, not {regulariser:g}.")
    criterion = prepared(problem).alone(comparison)
    rivalry = criterion.rivalries[0]
    row = count(prior_row, "prior_row", rivalry.size - 1, least=0)
    points, weights = design.arrays(problem.space)
    weights = weights + regulariser
    with np.errstate(all="ignore"):
        if start is not None or not len(rivalry.low):
            theta = vector(rivalry, start or {})
        else:
            theta = screened_starts(rivalry, points, weights, trials=64, keep=1, seed=0)[1][row]
        guess = Mixture((Blend(np.array([row]), theta[None], np.ones(1)),), criterion.objectives[0])
        rivalry = refined(criterion, points, guess, FIRST_ACCURACY).rivalries[0]
        scale = rivalry.distances(points, np.array([row]), theta[None])[0] @ weights
        return lifted(
            build_fit(problem, rivalry, points, weights, rivalry.targets(points)[row], theta, scale)
        )


def build_fit(
    problem: Problem,
    rivalry: Rivalry,
    points: Array,
    weights: Array,
    targets: Array,
    start: Array,
    scale: float,
) -> ConcreteModel:
    """The fit to ``targets`` (point, response). The objective is the sum divided by ``scale``."""
    names, width = rivalry.evaluator.free, rivalry.high - rivalry.low
    scale = float(scale) if 0 < scale < np.inf else 1.0
    model = ConcreteModel("fit")
    unit = ((start - rivalry.low) / width).clip(0, 1).tolist()
    model.unit = Var(list(names), bounds=(0, 1), initialize=dict(zip(names, unit, strict=True)))
    parameters = {
        name: low + span * model.unit[name]
        for name, low, span in zip(names, rivalry.low.tolist(), width.tolist(), strict=True)
    }
    model.parameters = Expression(list(names), initialize=parameters)
    terms = []
    for k in np.flatnonzero(weights):
        factors = problem.space.point(points[k])
        reference = dict(zip(problem.responses, targets[k].tolist(), strict=True))
        rival = embedded(model, rivalry.evaluator, factors | parameters)
        terms.append(distance(problem, factors, reference, rival, weights[k] / scale))
    model.objective = Objective(expr=quicksum(terms))
    model.value = Expression(expr=scale * model.objective.expr)
    return model
