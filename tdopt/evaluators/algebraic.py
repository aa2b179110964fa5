"""The evaluator of a model whose responses are explicit formulas."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from pyomo.core.expr import DivisionExpression

from tdopt.evaluators.base import Evaluator
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.numerics.effort import COSTLY_ROW
from tdopt.problem.models.algebraic import Model
from tdopt.problem.problem import Problem
from tdopt.symbolic.casadi_ops import power
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.linearity import linear_parameters
from tdopt.symbolic.slopes import finite_or_zero, forward_jacobian, guarded_algebra
from tdopt.symbolic.substitute import Substitution
from tdopt.symbolic.translate import NUMBERS, Algebra, Translator

_WORTH_COMPILING = 1_000  # microseconds
_WORTH_ARRAYS = 1_000  # rows
_LONGEST_QUOTE = 120  # characters of a formula in a message


class AlgebraicEvaluator(Evaluator):
    """A ``Model``, traced once with Pyomo variables and compiled with CasADi."""

    kind = "algebraic"

    def __init__(self, problem: Problem, name: str, free: tuple[str, ...]) -> None:
        model = problem.models[name]
        assert isinstance(model, Model)
        self._arguments = (problem, name, free)
        #: The formulas of one sample, which the proof reads.
        self.model = model
        self.free = free
        variables = symbols([*problem.space.names, *model.parameters])
        responses = model.responses(variables)
        self._responses = {response: responses[response] for response in problem.responses}
        self._inputs = {n: variables[n] for n in (*problem.space.names, *free)}
        self._constants = [(variables[n], float(v)) for n, v in model.values.items() if n not in free]
        others = [variable for n, variable in variables.items() if n not in free]

        self._row = casadi.SX.sym("row", len(self._inputs))
        self._divisors: list[Any] = []
        self._outputs = self._translate(self._noting_divisors())
        self._values = Kernel(self._row, [self._outputs])
        self._slopes: dict[tuple[int, ...], Kernel] = {}
        self.linear = linear_parameters(self._responses.values(), [variables[n] for n in free], others)
        self.cost = self._values.cost

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def values(self, rows: Array) -> Array:
        if len(rows) < _WORTH_ARRAYS or self.cost > COSTLY_ROW:
            return self._values(rows)[0][:, :, 0]
        # On many rows of a short formula, NumPy's whole columns beat CasADi's row after row.
        columns = zip(self._inputs.values(), np.ascontiguousarray(rows.T), strict=True)
        translate, values = (
            Translator(NUMBERS, [*columns, *self._constants]),
            np.empty((len(rows), len(self._responses))),
        )
        with np.errstate(all="ignore"):
            for k, response in enumerate(self._responses.values()):
                values[:, k] = translate(response)
        return values

    def slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        # Until a batch is large, one kernel for all columns is cheaper than compiling one for each choice.
        small = len(rows) * self.cost * rows.shape[1] < _WORTH_COMPILING and columns not in self._slopes
        wanted = tuple(range(rows.shape[1])) if small else columns
        if wanted not in self._slopes:
            jacobian = forward_jacobian(self._outputs, self._row, wanted)
            self._slopes[wanted] = Kernel(self._row, [self._outputs, finite_or_zero(jacobian)])
        values, slopes = self._slopes[wanted](rows)
        return values[:, :, 0], slopes if wanted == columns else slopes.take(columns, axis=2)

    def embed(self, block: Any, scope: Mapping[str, Any]) -> dict[str, Any]:
        substitute = Substitution([*((v, scope[n]) for n, v in self._inputs.items()), *self._constants])
        return {name: substitute(expression) for name, expression in self._responses.items()}

    def undefined_part(self, row: Array) -> str:
        """The innermost expression that is not finite at ``row``, and why. Empty if there is none."""
        value = Translator(
            NUMBERS, [*zip(self._inputs.values(), row.tolist(), strict=True), *self._constants]
        )
        for node in self._responses.values():
            if not np.isfinite(value(node)):
                while inner := [each for each in getattr(node, "args", ()) if not np.isfinite(value(each))]:
                    node = inner[0]
                argument = node.args[-1 if isinstance(node, DivisionExpression) else 0]
                whole, part = (str(each).replace("**", "^")[:_LONGEST_QUOTE] for each in (node, argument))
                return f"{whole} has no value, because {part} is {value(argument):.3g}"
        return ""

    @cached_property
    def offsets(self) -> Array:
        first = self._row.numel() - len(self.free)
        slopes = (forward_jacobian(self._outputs, self._row, [first + k]) for k in range(len(self.free)))
        return self.linear & [not casadi.depends_on(slope, self._row[first:]) for slope in slopes]

    def denominators(self, rows: Array) -> Array:
        return self._denominators(rows)[0][:, :, 0] if self._divisors else rows[:, :0]

    @cached_property
    def _denominators(self) -> Kernel:
        return Kernel(self._row, [casadi.vertcat(*self._divisors)])

    def _noting_divisors(self) -> Algebra:
        """CasADi's operations, which add what they divide by to ``_divisors``."""

        def note(divisor: Any) -> None:
            if not isinstance(divisor, float) and not divisor.is_constant():
                self._divisors.append(divisor)

        def divide(above: Any, below: Any) -> Any:
            note(below)
            return above / below

        def raised(base: Any, exponent: Any) -> Any:
            if not isinstance(exponent, float):
                note(casadi.if_else(exponent < 0, base, 1))
            elif exponent < 0:
                note(base)
            return power(base, exponent)

        def tangent(angle: Any) -> Any:
            note(casadi.cos(angle))
            return casadi.tan(angle)

        guarded = guarded_algebra(raised)
        return replace(guarded, divide=divide, functions={**guarded.functions, "tan": tangent})

    def _translate(self, target: Algebra) -> casadi.SX:
        leaves = zip(self._inputs.values(), casadi.vertsplit(self._row), strict=True)
        translate = Translator(target, [*leaves, *self._constants])
        return casadi.SX(casadi.vertcat(*map(translate, self._responses.values())))
