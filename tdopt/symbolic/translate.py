"""Translation of Pyomo expressions into another algebra, such as CasADi's or MAiNGO's."""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core import value

from tdopt.errors import InputError

FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil"),
)


@dataclass(frozen=True)
class Algebra:
    """What cannot be left to Python's operators. Operations on numbers alone never reach it."""

    functions: Mapping[str, Callable[[Any], Any]]
    power: Callable[[Any, Any], Any] = operator.pow
    divide: Callable[[Any, Any], Any] = operator.truediv
    choose: Callable[[Any, Any, Any], Any] | None = None


NUMBERS = Algebra({name: getattr(np, name) for name in FUNCTIONS}, np.power, np.divide, np.where)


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
    if algebra.choose and isinstance(node, nodes.Expr_ifExpression):
        return algebra.choose(*arguments)
    if algebra.choose and isinstance(node, nodes.InequalityExpression):
        return arguments[0] < arguments[1] if node.strict else arguments[0] <= arguments[1]
    name = type(node).__name__ if isinstance(node, nodes.RelationalExpression) else node.getname()
    raise InputError(f"uses '{name}', which cannot be translated. Declare it as a tdopt.BlackBox.")
