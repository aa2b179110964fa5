"""The weights on given points: the linear program over cuts, its dual, and the quadratic program."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Var, maximize, quicksum, value

from tdopt.criteria.cuts import Cuts
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics.arrays import Array
from tdopt.numerics.least_squares import scaled_inverse
from tdopt.problem.design import Design
from tdopt.problem.problem import Problem
from tdopt.problem.settings import settings_table
from tdopt.subproblems.arguments import Parameters, compiled

#: Scaled distances are capped here. A larger one adds nothing but ill-conditioning.
_CAP = 1e6


def weights_model(
    problem: Problem, points: Any, cuts: Sequence[Parameters], *, optima: Sequence[float] | None = None
) -> ConcreteModel:
    """Maximise the least of Σ w_i d(x_i, θ) over the parameter sets θ in ``cuts``, by the weights w.

    ``points`` is a column per factor or a list of rows. After a solve, ``model.weights[i]`` is the weight
    of point i, and ``model.value`` bounds the value of every design on these points.
    """
    criterion, mixtures = compiled(problem, cuts, optima)
    discretised = Cuts(criterion, problem.space.rows(settings_table(points, "the points"), "the points"))
    for mixture in mixtures:
        discretised.add(mixture.by_rival)
    return build_weights(WeightsProgram.of(discretised))


def quadratic_weights_model(problem: Problem, design: Design, fits: Parameters) -> ConcreteModel:
    """The step of Dette, Melas and Guchenko (2015): maximise Σ w_i d_i - wᵀQw on the points of ``design``.

    Q comes from the rivals linearised at ``fits``, under the design's weights. After a solve,
    ``model.weights[i]`` is the new weight of point i, and ``model.value`` the objective.
    """
    criterion, (mixture,) = compiled(problem, [fits])
    return build_quadratic_weights(criterion, *design.arrays(problem.space), mixture)


@dataclass(frozen=True, eq=False)
class WeightsProgram:
    """The linear program's numbers, scaled so that its optimum is about 1.

    ``owners`` gives each cut's column of ``objectives``, and ``units`` what a distance is multiplied by.
    """

    distances: Array
    owners: Array
    objectives: Array
    units: Array
    scale: float

    @classmethod
    def of(cls, cuts: Cuts, scale: float | None = None) -> "WeightsProgram":
        """The program of these cuts. A given ``scale`` is kept while within a factor 30 of the ideal."""
        compared = np.array(cuts.criterion.compared)
        objectives, owners = (
            cuts.criterion.objectives[:, compared],
            np.searchsorted(compared, cuts.comparisons),
        )
        tops = np.full(len(compared), np.inf)
        np.minimum.at(tops, owners, np.where(cuts.distances < np.inf, cuts.distances, 0).max(axis=1))
        ideal = float((objectives @ tops).min()) or 1.0
        scale = scale if scale and 1 / 30 < scale / ideal < 30 else ideal
        sizes = objectives.max(axis=0)
        units = sizes[owners] / scale
        distances = np.fmin(cuts.distances * units[:, None], _CAP) * (units > 0)[:, None]
        return cls(distances, owners, objectives / np.where(sizes > 0, sizes, 1), units, scale)


def build_weights(program: WeightsProgram) -> ConcreteModel:
    """The linear program. ``levels`` holds the value of each comparison."""
    model = ConcreteModel("weights")
    add_weights(model, np.full(program.distances.shape[1], 1 / program.distances.shape[1]))
    add_levels(model, program, [_dot(row, model.weights.values()) for row in program.distances])
    return model


def build_mixture(program: WeightsProgram) -> ConcreteModel:
    """The dual: the ``shares`` of the cuts, and of the objectives, with the lowest peak on the points."""
    model = ConcreteModel("mixture")
    model.shares = Var(range(len(program.owners)), bounds=(0, 1), initialize=0)
    model.weights = Var(range(len(program.objectives)), bounds=(0, 1), initialize=0)
    model.total = Constraint(expr=quicksum(model.weights.values()) == 1)
    model.peak = Var(bounds=(0, _CAP * program.objectives.shape[1]), initialize=0)
    model.points = Constraint(
        range(program.distances.shape[1]),
        rule=lambda m, i: _dot(program.distances[:, i], m.shares.values()) <= m.peak,
    )
    model.balance = Constraint(
        range(program.objectives.shape[1]),
        rule=lambda m, c: (
            _dot(1.0 * (program.owners == c), m.shares.values())
            == _dot(program.objectives[:, c], m.weights.values())
        ),
    )
    model.objective = Objective(expr=model.peak)
    return model


def build_quadratic_weights(
    criterion: Criterion, points: Array, weights: Array, mixture: Mixture, anchor: float = 1e-7
) -> ConcreteModel:
    """The quadratic program.

    ``anchor`` is a slight cost on changing the weights. It makes the answer unique.
    """
    distances, factors = np.zeros(len(points)), []
    for rival, rows, thetas, coefficients in criterion.terms(mixture):
        r, slopes = (
            np.nan_to_num(each) for each in rival.slopes(points, rows, thetas, (), by_parameters=True)
        )
        slopes = slopes * ((rival.low < thetas) & (thetas < rival.high))[:, None, None]
        distances += coefficients @ (r**2).sum(axis=2)
        weighted = (slopes * np.sqrt(weights)[:, None, None]).reshape(len(rows), r[0].size, -1)
        factor = scaled_inverse(weighted).mT @ np.einsum("bnt,bntp->bpn", r, slopes)
        factors.append((np.sqrt(coefficients)[:, None, None] * factor).reshape(-1, len(points)))
    scale = float(distances @ weights) or float(distances.max()) or 1.0
    factor = np.concatenate(factors) / np.sqrt(scale)
    q = factor.T @ factor + anchor * np.eye(len(points))
    gains = np.minimum(distances / scale, _CAP) + 2 * anchor * weights

    model = ConcreteModel("quadratic weights")
    add_weights(model, weights)
    w, pairs = model.weights, zip(*np.triu_indices(len(points)), strict=True)
    loss = quicksum(float(q[i, j] * (1 + (i != j))) * w[i] * w[j] for i, j in pairs)
    offset = anchor * float(weights @ weights)
    model.objective = Objective(expr=_dot(gains, w.values()) - loss - offset, sense=maximize)
    model.value = Expression(expr=scale * model.objective.expr)
    return model


def add_weights(model: Any, start: Array) -> None:
    """Give ``model`` weights that sum to 1."""
    model.weights = Var(range(len(start)), bounds=(0, 1), initialize=dict(enumerate(start.tolist())))
    model.total = Constraint(expr=quicksum(model.weights.values()) == 1)


def add_levels(model: Any, program: WeightsProgram, cut_values: Sequence[Any]) -> None:
    """Give ``model`` its objective: the least score, from levels that lie below their cuts."""
    lowest = np.full(program.objectives.shape[1], _CAP)
    np.minimum.at(lowest, program.owners, [max(value(each), 0) for each in cut_values])
    model.levels = Var(range(len(lowest)), bounds=(0, _CAP), initialize=dict(enumerate(lowest.tolist())))
    model.least = Var(bounds=(0, _CAP * len(lowest)), initialize=float((program.objectives @ lowest).min()))
    model.cuts = Constraint(
        range(len(cut_values)), rule=lambda m, k: m.levels[program.owners[k]] <= cut_values[k]
    )
    model.scores = Constraint(
        range(len(program.objectives)),
        rule=lambda m, k: m.least <= _dot(program.objectives[k], m.levels.values()),
    )
    model.objective = Objective(expr=model.least, sense=maximize)
    model.value = Expression(expr=program.scale * model.least)


def values_of(variable: Any) -> Array:
    """The values of an indexed variable that cannot be negative."""
    return np.array([each.value or 0.0 for each in variable.values()]).clip(min=0)


def _dot(numbers: Array, variables: Iterable[Any]) -> Any:
    pairs = zip(numbers.tolist(), variables, strict=True)
    return quicksum(number * variable for number, variable in pairs if abs(number) > 1e-12)
