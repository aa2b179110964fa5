"""The weights on given points: the linear program over cuts, its dual, and the quadratic program."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import (
    ConcreteModel,
    Constraint,
    Expression,
    NonNegativeIntegers,
    Objective,
    Var,
    maximize,
    quicksum,
    value,
)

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
#: A new scale means a new program, so the old one is kept while within this factor of the ideal.
_SCALE_DRIFT = 30
#: A scaled coefficient below this is left out, since solvers drop it or warn of it.
_NEGLIGIBLE = 1e-12
#: A cost on changing the weights that makes the quadratic program strictly convex, and hardly moves it.
LEAST_ANCHOR = 1e-7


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
        """The program of these cuts. A given ``scale`` is kept while it is near the ideal."""
        compared = np.array(cuts.criterion.compared)
        objectives, owners = (
            cuts.criterion.objectives[:, compared],
            np.searchsorted(compared, cuts.comparisons),
        )
        tops = np.full(len(compared), np.inf)
        np.minimum.at(tops, owners, np.where(cuts.distances < np.inf, cuts.distances, 0).max(axis=1))
        ideal = float((objectives @ tops).min()) or 1.0
        scale = scale if scale and 1 / _SCALE_DRIFT < scale / ideal < _SCALE_DRIFT else ideal
        sizes = objectives.max(axis=0)
        units = sizes[owners] / scale
        distances = np.fmin(cuts.distances * units[:, None], _CAP) * (units > 0)[:, None]
        return cls(distances, owners, objectives / np.where(sizes > 0, sizes, 1), units, scale)


def build_weights(program: WeightsProgram) -> ConcreteModel:
    """The linear program: maximise ``least`` over the ``weights`` w and the comparisons' ``levels``.

    Each cut k demands levels[owners[k]] ≤ distances[k]·w, and each objective o least ≤ objectives[o]·levels.
    """
    model = ConcreteModel("weights")
    add_weights(model, np.full(program.distances.shape[1], 1 / program.distances.shape[1]))
    add_levels(model, program, [_dot(row, model.weights.values()) for row in program.distances])
    return model


def add_cuts(model: Any, program: WeightsProgram) -> None:
    """Give the linear program the cuts of ``program`` that it lacks. All else must be the same."""
    for k in range(len(model.cuts), len(program.owners)):
        model.cuts[k] = model.levels[program.owners[k]] <= _dot(program.distances[k], model.weights.values())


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
    criterion: Criterion, points: Array, weights: Array, mixture: Mixture, anchor: float = LEAST_ANCHOR
) -> ConcreteModel:
    """The quadratic program of Dette, Melas and Guchenko (2015): maximise dᵀw - wᵀQw.

    With the residuals r_i and their slopes J_i by the parameters, Q_ij = r_iᵀJ_i M⁻¹ J_jᵀr_j, where
    M = Σ w_i J_iᵀJ_i under the present weights. So wᵀQw is what a Gauss-Newton refit would take off dᵀw.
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
    model.cuts = Constraint(NonNegativeIntegers)
    for k, cut_value in enumerate(cut_values):
        model.cuts[k] = model.levels[program.owners[k]] <= cut_value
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
    return quicksum(number * variable for number, variable in pairs if abs(number) > _NEGLIGIBLE)
