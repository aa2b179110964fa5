"""Formulas as people type them. They are parsed into a list of steps, and never executed."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tdopt.errors import InputError, suggestion
from tdopt.formulas.operations import apply, plain
from tdopt.formulas.parser import Instruction, check_length, parse, quoted, refusal

CONSTANTS = {"pi": math.pi, "π": math.pi}


class Formula:
    """Arithmetic on named values, such as ``V*x/(K + x)``. ``names`` are those it uses, in order.

    The messages of its errors read on after a subject, such as "model 'plain'".
    """

    def __init__(self, text: str, steps: tuple[Instruction, ...] | None = None) -> None:
        self.text = text
        self._steps = parse(text) if steps is None else steps
        self.names = tuple(dict.fromkeys(step for step in self._steps if isinstance(step, str)))

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    @property
    def quantities(self) -> set[str]:
        """The names that it computes with, as against those that it only compares with a named level."""
        tests = {index for index, step in enumerate(self._steps) if step == ("is", 2)}
        return {
            step
            for index, step in enumerate(self._steps)
            if isinstance(step, str) and index + 1 not in tests and index + 2 not in tests
        }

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
                        stack[-count:] = [apply(operation, stack[-count:])]
                    else:
                        stack.append(self._look_up(step, scope) if isinstance(step, str) else step)
        except RecursionError:
            raise refusal(self.text, "joins too many conditions. Name its parts under 'define'.") from None
        if isinstance(stack[0], ZeroDivisionError):
            raise refusal(self.text, "divides by zero.")
        if isinstance(stack[0], Exception):
            raise refusal(self.text, f"cannot be computed ({stack[0]}).")
        return stack[0]

    def _look_up(self, name: str, scope: Mapping[str, Any]) -> Any:
        if name in scope:
            return plain(scope[name])
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise refusal(self.text, f"uses the unknown name '{name}'. {suggestion(name, scope)}")


class Relation(NamedTuple):
    """The ``sides`` of a constraint: all ``equal``, or else each at most the next."""

    sides: list[Formula]
    equal: bool


def parse_relation(text: str) -> Relation:
    """Read ``a <= b``, ``b >= a``, ``a <= b <= c`` or ``a == b``."""
    check_length(text)
    sides, relations, depth, start = [], set(), 0, 0
    for match in re.finditer(r"""[<>=!≠≤≥⩽⩾≦≧]+|[()（）]|"[^"]*"|'[^']*'""", text):
        if match[0] in "()（）":
            depth += 1 if match[0] in "(（" else -1
        elif depth <= 0 and match[0][0] not in "\"'":
            sides.append(text[start : match.start()].strip())
            relations.add(match[0])
            start = match.end()
    sides.append(text[start:].strip())
    rising, falling = relations & {"<", "<=", *"≤⩽≦"}, relations & {">", ">=", *"≥⩾≧"}
    equal = relations & {"=", "=="}
    opening = f"is {quoted(text)}, which"
    for relation in sorted(relations - rising - falling - equal):
        raise InputError(f"{opening} has the unknown relation {quoted(relation)}. Use <=, >= or ==.")
    if depth > 0:
        raise InputError(f"{opening} has a '(' that is never closed.")
    if not relations:
        raise InputError(f"{opening} compares nothing. Write an inequality such as 'S + 2*I <= 40'.")
    if rising and falling:
        raise InputError(f"{opening} points both ways. Write it as two constraints.")
    if equal and (rising or falling):
        raise InputError(f"{opening} is an equation and an inequality. Write it as two constraints.")
    if not all(sides):
        raise InputError(f"{opening} lacks one side.")
    formulas = [Formula(side) for side in sides]
    return Relation(formulas[::-1] if falling else formulas, bool(equal))
