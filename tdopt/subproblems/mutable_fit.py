"""The fit as one Pyomo model that serves every design, target and start."""

import numpy as np
from pyomo.core import ConcreteModel, Objective, Param, Var, quicksum

from tdopt.criteria.rival import Rival
from tdopt.evaluators.sampled import measurement_keys
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.subproblems.distance import distance, embedded


class MutableFit:
    """Minimise Σ w_i d(x_i, θ) over the steps z, where θ = start + unit z, on up to ``capacity`` points.

    The weights, the points, the reference's means, the start and the units are mutable ``parameters``.
    The rival must be a formula, since states would need values that suit each start.
    """

    def __init__(self, problem: Problem, rival: Rival, capacity: int) -> None:
        free, places, keys = list(rival.evaluator.free), range(capacity), list(measurement_keys(problem))
        names = list(problem.space.names)
        self.capacity = capacity
        self.model = model = ConcreteModel("fit")
        model.steps = Var(free, initialize=0)
        model.start, model.units = _mutable(free), _mutable(free)
        model.weights = _mutable(places)
        model.targets = _mutable(places, range(len(keys)))
        model.points = _mutable(places, range(len(names)))
        parts = (model.start, model.units, model.weights, model.targets, model.points)
        self.parameters = [each for part in parts for each in part.values()]

        theta = {name: model.start[name] + model.units[name] * model.steps[name] for name in free}
        distances = []
        for i in places:
            factors = {name: model.points[i, k] for k, name in enumerate(names)}
            reference = {key: model.targets[i, k] for k, key in enumerate(keys)}
            means = embedded(model, rival.evaluator, factors | theta)
            distances.append(model.weights[i] * distance(problem, factors, reference, means, 1.0))
        model.objective = Objective(expr=quicksum(distances))

    def settings(self, starts: Array, units: Array, weights: Array, targets: Array, points: Array) -> Array:
        """The values of ``parameters``, a row for each fit. All but ``points`` have such rows too.

        Spare places repeat the points with a weight of 0.
        """
        places = np.arange(self.capacity)
        repeated = places % len(points)
        columns = (
            starts,
            units,
            weights[:, repeated] * (places < len(points)),
            targets[:, repeated].reshape(len(starts), -1),
            np.tile(points[repeated].ravel(), (len(starts), 1)),
        )
        return np.hstack(columns)


def _mutable(*indices: range | list[str]) -> Param:
    return Param(*indices, mutable=True, initialize=1.0)
