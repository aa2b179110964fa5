"""The upper level of the full semi-infinite program: points and weights together."""

from collections.abc import Sequence

from pyomo.core import Block, ConcreteModel, quicksum

from tdopt.criteria.cuts import Cuts
from tdopt.numerics.arrays import Array
from tdopt.problem.design import Design
from tdopt.problem.problem import Problem
from tdopt.subproblems.arguments import Parameters, compiled
from tdopt.subproblems.distance import Experiment
from tdopt.subproblems.factors import add_point
from tdopt.subproblems.weights import WeightsProgram, add_levels, add_weights


def full_model(
    problem: Problem, start: Design, cuts: Sequence[Parameters], *, optima: Sequence[float] | None = None
) -> ConcreteModel:
    """Maximise the least of Σ w_i d(x_i, θ) over the parameter sets θ in ``cuts``, by points and weights.

    It has as many points as the design ``start``, and starts there. After a solve, point i is
    ``model.points[i].factors[name]``, its weight ``model.weights[i]``, and the objective ``model.value``.
    """
    criterion, mixtures = compiled(problem, cuts, optima)
    points, weights = start.arrays(problem.space)
    discretised = Cuts(criterion, points)
    for mixture in mixtures:
        discretised.add(mixture.by_rival)
    return build_full(discretised, points, weights)


def build_full(cuts: Cuts, points: Array, weights: Array, hold_levels: bool = False) -> ConcreteModel:
    """The upper level over ``cuts``, starting at this design."""
    criterion, program = cuts.criterion, WeightsProgram.of(cuts)
    model = ConcreteModel("full")
    add_weights(model, weights)
    model.points = Block(range(len(points)))
    experiments = [
        Experiment(block, criterion, add_point(block, criterion.region, point, hold_levels))
        for block, point in zip(model.points.values(), points, strict=True)
    ]
    cut_values = []
    for cut, unit in zip(cuts.cuts, program.units, strict=True):
        rival = criterion.rivals[cut.rival]
        coefficients = unit * rival.shares[cut.rows]
        distances = [each.distance(rival, cut.rows, cut.thetas, coefficients) for each in experiments]
        cut_values.append(quicksum((model.weights[i] * d for i, d in enumerate(distances))))
    add_levels(model, program, cut_values)
    return model
