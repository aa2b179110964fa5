"""Formulas as people type them. They are parsed into a list of steps, and never executed."""

import math
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.errors import InputError, suggestion
from tdopt.formulas.parser import check_length, parse, quoted, refusal

CONSTANTS = {"pi": math.pi, "π": math.pi}

# Each operator on Pyomo expressions, and the NumPy function that does the same on numbers.
_OPERATORS: dict[str, tuple[Any, Any]] = {
    "+": (operator.add, np.add),
    "-": (operator.sub, np.subtract),
    "*": (operator.mul, np.multiply),
    "/": (operator.truediv, np.divide),
    "^": (operator.pow, np.power),
    "negate": (operator.neg, np.negative),
    "abs": (abs, np.abs),
}


class Formula:
    """Arithmetic on named values, such as ``V*x/(K + x)``. ``names`` are those it uses, in order.

    The messages of its errors read on after a subject, such as "model 'plain'".
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._steps = parse(text)
        self.names = tuple(dict.fromkeys(step for step in self._steps if isinstance(step, str)))

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def terms(self, defined: Mapping[str, int]) -> int:
        """The numbers and names in it, where each name in ``defined`` stands for so many."""
        operands = [step for step in self._steps if not isinstance(step, tuple)]
        return sum(defined.get(step, 1) if isinstance(step, str) else 1 for step in operands)

    def evaluate(self, scope: Mapping[str, Any]) -> Any:
        """A Pyomo expression, or a float if every name used is a number. Numbers follow NumPy's rules."""
        stack: list[Any] = []
        try:
            with np.errstate(all="ignore"):
                for step in self._steps:
                    if isinstance(step, tuple):
                        operation, count = step
                        stack[-count:] = [_apply(operation, stack[-count:])]
                    else:
                        stack.append(self._look_up(step, scope) if isinstance(step, str) else step)
        except InputError:
            raise
        except ZeroDivisionError:
            raise refusal(self.text, "divides by zero.") from None
        except (ArithmeticError, ValueError) as error:
            raise refusal(self.text, f"cannot be computed ({error}).") from None
        return stack[0]

    def _look_up(self, name: str, scope: Mapping[str, Any]) -> Any:
        if name in scope:
            return _plain(scope[name])
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise refusal(self.text, f"uses the unknown name '{name}'. {suggestion(name, scope)}")


def parse_inequality(text: str) -> list[Formula]:
    """The sides of ``a <= b``, ``b >= a`` or ``a <= b <= c``, in rising order."""
    check_length(text)
    pieces = re.split(r"([<>=!≠≤≥⩽⩾≦≧]+)", text)
    sides, relations = [side.strip() for side in pieces[::2]], set(pieces[1::2])
    rising, falling = relations & {"<", "<=", *"≤⩽≦"}, relations & {">", ">=", *"≥⩾≧"}
    opening = f"is {quoted(text)}, which"
    if relations & {"=", "=="}:
        raise InputError(
            f"{opening} is an equation. Use <= or >=, or solve it for one factor and write that "
            "into the models under 'define'."
        )
    for relation in sorted(relations - rising - falling):
        raise InputError(f"{opening} has the unknown relation {quoted(relation)}. Use <= or >=.")
    if not relations:
        raise InputError(f"{opening} compares nothing. Write an inequality such as 'S + 2*I <= 40'.")
    if rising and falling:
        raise InputError(f"{opening} points both ways. Write it as two constraints.")
    if not all(sides):
        raise InputError(f"{opening} lacks one side.")
    formulas = [Formula(side) for side in sides]
    return formulas if rising else formulas[::-1]


def _apply(operation: str, operands: list[Any]) -> Any:
    on_expressions, on_numbers = _OPERATORS.get(operation) or (None, getattr(np, operation))
    if all(isinstance(operand, float | np.ndarray) for operand in operands):
        return _plain(on_numbers(*operands))
    if on_expressions is None:
        from pyomo.core import expr

        on_expressions = getattr(expr, operation)
    result = on_expressions(*operands)
    if isinstance(result, complex):
        raise ValueError("a negative number under a fractional power")
    # Pyomo flattens sums, so definitions that each add the one before to itself double in size.
    if operation in "+-" and hasattr(result, "nargs") and result.nargs() > limits.FORMULA_TERMS:
        raise ValueError(f"it expands past the limit of {limits.FORMULA_TERMS:,} terms")
    return _plain(result)


def _plain(value: Any) -> Any:
    """Any kind of real number as a float, and everything else as it is."""
    return float(value) if isinstance(value, int | np.integer | np.floating) else value
