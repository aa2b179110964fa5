"""An ODE model traced into Pyomo expressions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopt.errors import InputError
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem
from tdopt.symbolic.translate import NUMBERS, Translator

#: So many corners of the inputs' box stand for all, where a formula's extremes are wanted.
_CORNERS = 64


class Equations:
    """The formulas of the model ``name``, in terms of ``variables``.

    ``inputs`` name the columns of an evaluator's row: the factors, then the parameters in ``free``.
    """

    def __init__(self, problem: Problem, name: str, free: tuple[str, ...]) -> None:
        model, space = problem.models[name], problem.space
        assert isinstance(model, ODEModel)
        self._problem, self._name = problem, name
        self.inputs, self.states = (*space.names, *free), model.states
        self.time, self.switches = model.time, space.switches
        #: The time up to which runs are meshed.
        self.horizon = space.factors[model.time].high or 1.0
        self.constants = {n: float(value) for n, value in model.values.items() if n not in free}
        self.ranges = {n: (factor.low, factor.high) for n, factor in space.factors.items()}
        self.ranges |= {n: _range(model, n) for n in free}

        settings = symbols([*self.inputs, *self.switches, *self.constants])
        self.variables = settings | symbols(self.states)
        initial, rates = model.initial(settings), model.rates(self.variables)
        responses = model.responses(self.variables)
        self.initial = [initial[state] for state in self.states]
        self.rates = [rates[state] for state in self.states]
        self.responses = {response: responses[response] for response in problem.responses}
        self.doses, self.events = model.doses(settings), model.events(self.variables)
        self.steady_state = model.steady_state(settings)

    def evaluate(self, expressions: list[Any], values: Mapping[str, Any]) -> list[Any]:
        """``expressions`` at ``values``, which are numbers or arrays by name."""
        leaves = [(self.variables[name], value) for name, value in {**self.constants, **values}.items()]
        with np.errstate(all="ignore"):
            return list(map(Translator(NUMBERS, leaves), expressions))

    def extremes(self, expression: Any) -> tuple[float, float]:
        """The least and the greatest value of a formula of the inputs, on corners of their box."""
        corners = self.random_inputs(np.random.default_rng(0).integers(0, 2, (len(self.inputs), _CORNERS)))
        (values,) = self.evaluate([expression], corners)
        return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))

    def random_inputs(self, shares: Array) -> dict[str, Array]:
        """The inputs at ``shares`` (input, sample) of their ranges. A switched input has its first value."""
        ranges = zip(self.ranges.items(), shares, strict=True)
        values = {name: low + share * (high - low) for (name, (low, high)), share in ranges}
        return values | {name: values[f"{name}_1"] for name in self.switches}

    def error(self, message: str, *key: str | int) -> InputError:
        """An error about the model's entry at ``key``."""
        return self._problem.error(f"model '{self._name}' {message}", "models", self._name, *key)


def _range(model: ODEModel, name: str) -> tuple[float, float]:
    """All that a parameter may be: its bounds, its value and the values in the prior."""
    values = [*model.bounds.get(name, ()), *([model.values[name]] if name in model.values else [])]
    if model.prior and name in model.prior.names:
        column = model.prior.values[:, model.prior.names.index(name)]
        values += [column.min(), column.max()]
    return float(min(values)), float(max(values))
