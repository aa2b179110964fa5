"""The search for the point where the models lie farthest apart."""

from collections.abc import Sequence

import numpy as np
from pyomo.core import ConcreteModel, Expression, Objective, maximize, quicksum

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.subproblems.arguments import Parameters, compiled
from tdopt.subproblems.distance import Experiment, lifted
from tdopt.subproblems.factors import add_point


def point_model(
    problem: Problem, fits: Parameters, *, optima: Sequence[float] | None = None
) -> ConcreteModel:
    """Maximise d(x, θ) over the points x of the space, for the rivals' parameters ``fits``.

    After a solve, ``model.factors[name]`` is the point and ``model.value`` its distance, whose global
    maximum bounds the value of every design. It starts at the best of a small sample. Levels and
    candidates are chosen by binary variables.
    """
    criterion, (mixture,) = compiled(problem, [fits], optima)
    sample = criterion.region.sample(16)
    heights = np.nan_to_num(criterion.sensitivity(sample, mixture), posinf=0)
    return lifted(build_point(criterion, mixture, sample[heights.argmax()], heights.max()))


def build_point(
    criterion: Criterion, mixture: Mixture, start: Array, scale: float, hold_levels: bool = False
) -> ConcreteModel:
    """The maximisation of a mixture's distance. The objective is that distance divided by ``scale``."""
    scale = float(scale) if 0 < scale < np.inf else 1.0
    model = ConcreteModel("point")
    experiment = Experiment(model, criterion, add_point(model, criterion.region, start, hold_levels))
    parts = [
        experiment.distance(rival, rows, thetas, coefficients / scale)
        for rival, rows, thetas, coefficients in criterion.terms(mixture)
    ]
    model.objective = Objective(expr=quicksum(parts), sense=maximize)
    model.value = Expression(expr=scale * model.objective.expr)
    return model
