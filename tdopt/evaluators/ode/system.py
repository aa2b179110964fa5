"""An ODE model traced once, with its two images: compiled functions, and equations on a Pyomo block."""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import identify_variables

from tdopt.evaluators.ode.collocation import discretise, tableau
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem
from tdopt.symbolic.casadi_ops import is_whole, power
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.slopes import finite_or_zero, forward_jacobian, guarded_algebra
from tdopt.symbolic.substitute import Substitution
from tdopt.symbolic.translate import Translator


class OdeSystem:
    """The initial states, rates and responses of an ``ODEModel``, with time scaled to run from 0 to 1.

    A fractional power of the states is continued as ``sign(b)·|b|^e`` to negative ``b``, so that a
    state that overshoots zero by a rounding or mesh error is drawn back to it.
    """

    def __init__(self, problem: Problem, name: str, free: tuple[str, ...]) -> None:
        model = problem.models[name]
        assert isinstance(model, ODEModel)
        self.inputs = (*problem.space.names, *free)
        self.states = model.states
        self.time = self.inputs.index(model.time)
        self._constants = {n: float(value) for n, value in model.values.items() if n not in free}
        self._variables = symbols([*self.inputs, *self._constants, *self.states])
        initial = model.initial({n: self._variables[n] for n in (*self.inputs, *self._constants)})
        rates, responses = model.rates(self._variables), model.responses(self._variables)
        self._initial = [initial[state] for state in self.states]
        self._rates = [rates[state] for state in self.states]
        self._responses = {response: responses[response] for response in problem.responses}

        self._row = casadi.SX.sym("row", len(self.inputs))
        self._state = casadi.SX.sym("state", len(self.states))
        self._clock = casadi.SX.sym("clock")
        span = self._row[self.time]
        self._start = self._compile(self._initial, 0.0)
        self._speed = span * self._compile(self._rates, span * self._clock)
        self._measured = self._compile(list(self._responses.values()), span)
        self._starts: dict[tuple[int, ...], Kernel] = {}
        self._measures: dict[tuple[int, ...], Kernel] = {}

    def rates(self, columns: tuple[int, ...]) -> casadi.Function:
        """From a row, states and scaled time: the rates, their slopes by the states, and by ``columns``."""
        by_state = finite_or_zero(forward_jacobian(self._speed, self._state))
        by_column = finite_or_zero(self._slopes(self._speed, columns))
        outputs = [casadi.densify(self._speed), by_state, by_column]
        return casadi.Function("rates", [self._row, self._state, self._clock], outputs)

    def rates_at_zero(self) -> casadi.Function:
        """From a row, states and scaled time: the rate that each state would have if it alone were 0."""
        pairs = zip(casadi.vertsplit(self._speed), casadi.vertsplit(self._state), strict=True)
        speeds = casadi.vertcat(*(casadi.substitute(speed, state, 0) for speed, state in pairs))
        return casadi.Function("rates_at_zero", [self._row, self._state, self._clock], [speeds])

    def start(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        """The initial states, and their slopes by ``columns``."""
        if columns not in self._starts:
            jacobian = finite_or_zero(self._slopes(self._start, columns))
            self._starts[columns] = Kernel(self._row, [self._start, jacobian])
        states, slopes = self._starts[columns](rows)
        return states[:, :, 0], slopes

    def measure(self, rows: Array, states: Array, columns: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """The responses at the final ``states``, and their partial slopes by those and by ``columns``."""
        if columns not in self._measures:
            slopes = forward_jacobian(self._measured, self._state), self._slopes(self._measured, columns)
            outputs = [self._measured, *map(finite_or_zero, slopes)]
            self._measures[columns] = Kernel(casadi.vertcat(self._row, self._state), outputs)
        values, by_state, by_column = self._measures[columns](np.hstack([rows, states]))
        return values[:, :, 0], by_state, by_column

    def embed(
        self, block: Any, scope: Mapping[str, Any], nodes: Array, path: Array, units: Array
    ) -> dict[str, Any]:
        """Write the collocation equations on the mesh ``nodes``, and return the responses.

        The variables count each state in its entry of ``units``. They start from ``path``, shaped
        (position, state): the states at time 0 and at every collocation point.
        """
        elements, lengths = len(nodes) - 1, np.diff(nodes)
        scheme = tableau((len(path) - 1) // elements)
        discretise(block, self.states, elements, len(scheme.points))
        first, *positions = block.position
        span, path = scope[self.inputs[self.time]], path / units
        unit = dict(zip(self.states, units.tolist(), strict=True))

        def at(position: float, time: Any) -> Substitution:
            states = [unit[name] * block.state[name, position] for name in self.states]
            leaves = self._leaves([scope[name] for name in self.inputs], states, time)
            return Substitution(leaves, lambda base, exponent: _pyomo_power(base, exponent, block.state))

        stages = path[1:].reshape(elements, len(scheme.points), -1)
        starts = path[: -1 : len(scheme.points), None]
        derivatives = np.vstack([np.zeros_like(path[:1]), *(scheme.matrix @ (stages - starts))])
        for position, states, slopes in zip(block.position, path.tolist(), derivatives.tolist(), strict=True):
            for name, state, slope in zip(self.states, states, slopes, strict=True):
                block.state[name, position].value, block.derivative[name, position].value = state, slope

        block.initial, block.rate = Constraint(self.states), Constraint(self.states, positions)
        substitute = at(first, 0.0)
        for name, initial in zip(self.states, self._initial, strict=True):
            block.initial[name] = block.state[name, first] == substitute(initial) / unit[name]
            # Radau collocation has no equation at time 0.
            block.derivative[name, first].fix()
        clocks = (nodes[:-1, None] + lengths[:, None] * scheme.points).ravel().tolist()
        steps = np.repeat(lengths, len(scheme.points)).tolist()
        at_rest = not hasattr(span, "is_fixed") and span == 0
        for position, clock, step in zip(positions, clocks, steps, strict=True):
            substitute = at(position, clock * span)
            for name, rate in zip(self.states, self._rates, strict=True):
                change = 0.0 if at_rest else step / unit[name] * span * substitute(rate)
                block.rate[name, position] = block.derivative[name, position] == change
        substitute = at(positions[-1], span)
        return {name: substitute(response) for name, response in self._responses.items()}

    def _leaves(self, inputs: list[Any], states: list[Any], time: Any) -> list[tuple[Any, Any]]:
        images = dict(zip((*self.inputs, *self.states), (*inputs, *states), strict=True))
        images |= self._constants | {self.inputs[self.time]: time}
        return [(self._variables[name], image) for name, image in images.items()]

    def _compile(self, expressions: list[Any], time: Any) -> casadi.SX:
        def raised(base: Any, exponent: Any) -> Any:
            if is_whole(exponent) or not casadi.depends_on(casadi.SX(base), self._state):
                return power(base, exponent)
            return _odd_power(base, casadi.SX(exponent))

        leaves = self._leaves(casadi.vertsplit(self._row), casadi.vertsplit(self._state), time)
        return casadi.SX(casadi.vertcat(*map(Translator(guarded_algebra(raised), leaves), expressions)))

    def _slopes(self, outputs: casadi.SX, columns: tuple[int, ...]) -> casadi.SX:
        return forward_jacobian(outputs, self._row, columns)


def _odd_power(base: casadi.SX, exponent: casadi.SX) -> casadi.SX:
    """``sign(base)·|base|^exponent``, or the ordinary power where the exponent is even."""
    size = casadi.fabs(base)
    sign = casadi.if_else(2 * casadi.floor(exponent / 2) == exponent, 1, casadi.sign(base))
    at_zero = casadi.if_else(
        exponent > 0, base * (exponent == 1), casadi.if_else(exponent == 0, 1, casadi.inf)
    )
    # The slope of this form needs no second power.
    return casadi.if_else(size < 1e-200, at_zero, sign * casadi.exp(exponent * casadi.log(size)))


def _pyomo_power(base: Any, exponent: Any, states: Any) -> Any:
    if is_whole(exponent) or not any(v.parent_component() is states for v in identify_variables(base)):
        return base**exponent
    # Pyomo has no sign function. The offset keeps the product defined at zero.
    return base * (abs(base) + 1e-100) ** (exponent - 1)
