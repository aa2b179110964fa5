"""What each step of a formula does, on numbers, on arrays and on Pyomo expressions.

Conditions become nested ``Expr_if`` nodes that each hold one inequality, so that whatever reads the
expression needs no logic of its own.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from tdopt import limits

#: A condition is a function that is given the value where it holds and the value where it does not.
Condition = Callable[[Any, Any], Any]


def erf(x: Any) -> Any:
    """The error function of a number or an array."""
    if isinstance(x, float):
        return math.erf(x)
    from scipy import special  # Slow to import, and seldom needed.

    return special.erf(x)


def pyomo_erf(x: Any) -> Any:
    """The error function of a Pyomo expression, for which Pyomo has no name of its own."""
    from pyomo.core.expr.numeric_expr import UnaryFunctionExpression

    return UnaryFunctionExpression((x,), "erf", math.erf)


def _extreme(node: str) -> Callable[[Any, Any], Any]:
    def build(a: Any, b: Any) -> Any:
        from pyomo.core.expr import numeric_expr

        return getattr(numeric_expr, node)((a, b))

    return build


# Each operator on Pyomo expressions, and the NumPy function that does the same on numbers.
_OPERATORS: dict[str, tuple[Any, Any]] = {
    "+": (operator.add, np.add),
    "-": (operator.sub, np.subtract),
    "*": (operator.mul, np.multiply),
    "/": (operator.truediv, np.divide),
    "^": (operator.pow, np.power),
    "negate": (operator.neg, np.negative),
    "abs": (abs, np.abs),
    "erf": (pyomo_erf, erf),
    "min": (_extreme("MinExpression"), np.minimum),
    "max": (_extreme("MaxExpression"), np.maximum),
}


def apply(operation: str, operands: list[Any]) -> Any:
    """The result of one step. A failure is returned, not raised: it may lie in a branch that is not taken."""
    if operation == "if":
        condition, then, otherwise = operands
        return condition if isinstance(condition, Exception) else condition(then, otherwise)
    for failure in (operand for operand in operands if isinstance(operand, Exception)):
        return failure
    if operation in ("and", "or", "not", "is") or operation[0] in "<>=!":
        return _condition(operation, operands)
    try:
        return _arithmetic(operation, operands)
    except (ArithmeticError, ValueError) as error:
        return error


def plain(value: Any) -> Any:
    """Any kind of real number as a float, and everything else as it is."""
    return float(value) if isinstance(value, int | np.integer | np.floating) else value


def _arithmetic(operation: str, operands: list[Any]) -> Any:
    on_expressions, on_numbers = _OPERATORS.get(operation) or (None, getattr(np, operation))
    if all(isinstance(operand, float | np.ndarray) for operand in operands):
        return plain(on_numbers(*operands))
    if on_expressions is None:
        from pyomo.core import expr

        on_expressions = getattr(expr, operation)
    result = on_expressions(*operands)
    if isinstance(result, complex):
        raise ValueError("a negative number under a fractional power")
    # Pyomo flattens sums, so definitions that each add the one before to itself double in size.
    if operation in "+-" and hasattr(result, "nargs") and result.nargs() > limits.FORMULA_TERMS:
        raise ValueError(f"it expands past the limit of {limits.FORMULA_TERMS:,} terms")
    return plain(result)


def _condition(operation: str, operands: list[Any]) -> Condition:
    if operation == "not":
        return _not(*operands)
    if operation == "and":
        return _both(*operands)
    if operation == "or":
        return _not(_both(*map(_not, operands)))
    if operation == "is":
        # Named levels are numbered 0, 1, 2, …. The margin takes in a solver's nearly whole numbers.
        factor, level = operands
        return _both(_holds(level - 0.5 < factor), _holds(factor <= level + 0.5))
    return reduce(_both, map(_compare, operation.split(), operands, operands[1:]))


def _compare(relation: str, a: Any, b: Any) -> Condition:
    if relation in ("==", "!="):
        equal = _both(_holds(a <= b), _holds(b <= a))
        return equal if relation == "==" else _not(equal)
    smaller, larger = (a, b) if "<" in relation else (b, a)
    return _holds(smaller <= larger if "=" in relation else smaller < larger)


def _not(condition: Condition) -> Condition:
    return lambda then, otherwise: condition(otherwise, then)


def _both(first: Condition, second: Condition) -> Condition:
    return lambda then, otherwise: first(second(then, otherwise), otherwise)


def _holds(inequality: Any) -> Condition:
    def choose(then: Any, otherwise: Any) -> Any:
        if isinstance(inequality, bool | np.bool_):
            return then if inequality else otherwise
        for failure in (branch for branch in (then, otherwise) if isinstance(branch, Exception)):
            return failure
        if isinstance(inequality, np.ndarray):
            return np.where(inequality, then, otherwise)
        from pyomo.core.expr import Expr_if

        return Expr_if(inequality, then, otherwise)

    return choose
