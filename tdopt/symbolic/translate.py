"""Translation of Pyomo expressions into another algebra, such as CasADi's or MAiNGO's."""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core import value
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from tdopt.errors import InputError
from tdopt.formulas.operations import erf

FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil", "erf"),
)


@dataclass(frozen=True)
class Algebra:
    """What cannot be left to Python's operators. Operations on numbers alone never reach it.

    Without ``smaller``, a minimum is stated as (a + b - |a - b|)/2, which global solvers understand.
    """

    functions: Mapping[str, Callable[[Any], Any]]
    power: Callable[[Any, Any], Any] = operator.pow
    divide: Callable[[Any, Any], Any] = operator.truediv
    choose: Callable[[Any, Any, Any], Any] | None = None
    smaller: Callable[[Any, Any], Any] | None = None


_ON_ARRAYS = {name: erf if name == "erf" else getattr(np, name) for name in FUNCTIONS}
NUMBERS = Algebra(_ON_ARRAYS, np.power, np.divide, np.where, np.minimum)


class Translator:
    """Rebuilds expressions from the images of their leaves, visiting a shared subexpression once.

    A fixed variable or a parameter that has no image stands for its value.
    """

    def __init__(self, algebra: Algebra, leaves: Iterable[tuple[Any, Any]]) -> None:
        self._algebra = algebra
        # Each node is kept beside its image, so that its id cannot pass to another object.
        self._images = {id(leaf): (leaf, image) for leaf, image in leaves}

    def bind(self, leaf: Any, image: Any) -> None:
        """Give one more leaf its image."""
        self._images[id(leaf)] = (leaf, image)

    def __call__(self, expression: Any) -> Any:
        images, pending = self._images, [expression]
        while pending:
            node = pending.pop()
            if id(node) in images:
                continue
            if not hasattr(node, "is_expression_type") or not node.is_expression_type():
                images[id(node)] = (node, float(value(node)))
                continue
            arguments = tuple(node.args)
            missing = [argument for argument in arguments if id(argument) not in images]
            if missing:
                pending += [node, *missing]
            else:
                images[id(node)] = (node, self._apply(node, [images[id(a)][1] for a in arguments]))
        return images[id(expression)][1]

    def _apply(self, node: Any, arguments: list[Any]) -> Any:
        if all(isinstance(argument, float) for argument in arguments):
            with np.errstate(all="ignore"):
                return float(_operate(node, arguments, NUMBERS))
        return _operate(node, arguments, self._algebra)


def _operate(node: Any, arguments: list[Any], algebra: Algebra) -> Any:
    if node.is_named_expression_type():
        return arguments[0]
    if isinstance(node, nodes.SumExpression | nodes.NPV_SumExpression):
        return reduce(operator.add, arguments) if arguments else 0.0
    if isinstance(node, nodes.ProductExpression):
        return arguments[0] * arguments[1]
    if isinstance(node, nodes.DivisionExpression):
        return algebra.divide(*arguments)
    if isinstance(node, nodes.PowExpression):
        return algebra.power(*arguments)
    if isinstance(node, nodes.NegationExpression):
        return -arguments[0]
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in algebra.functions:
        return algebra.functions[node.getname()](arguments[0])
    if isinstance(node, MinExpression):
        return reduce(lambda a, b: _smaller(a, b, algebra), arguments)
    if isinstance(node, MaxExpression):
        return reduce(lambda a, b: -_smaller(-a, -b, algebra), arguments)
    if algebra.choose and isinstance(node, nodes.Expr_ifExpression):
        return algebra.choose(*arguments)
    if algebra.choose and isinstance(node, nodes.InequalityExpression):
        return arguments[0] < arguments[1] if node.strict else arguments[0] <= arguments[1]
    name = type(node).__name__ if isinstance(node, nodes.RelationalExpression) else node.getname()
    raise InputError(f"uses '{name}', which cannot be translated. Declare it as a tdopt.BlackBox.")


def _smaller(a: Any, b: Any, algebra: Algebra) -> Any:
    if algebra.smaller:
        return algebra.smaller(a, b)
    return 0.5 * (a + b + -algebra.functions["abs"](a + -b))
