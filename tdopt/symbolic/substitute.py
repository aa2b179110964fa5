"""Substitution into Pyomo expressions that leaves nothing degenerate, such as 0^d, for a solver."""

import math
import operator
from collections.abc import Iterable
from typing import Any

from pyomo.core import expr as nodes

from tdopt.formulas.operations import pyomo_erf
from tdopt.symbolic.casadi_ops import Power
from tdopt.symbolic.translate import FUNCTIONS, Algebra, Translator

_FUNCTIONS: dict[str, Any] = {name: getattr(nodes, name, None) for name in FUNCTIONS} | {
    "abs": abs,
    "erf": pyomo_erf,
}


class Substitution(Translator):
    """Rebuilds Pyomo expressions with numbers or other Pyomo expressions in place of their leaves.

    An operation whose outcome hangs on no more than the signs of its operands, such as ``0^d``, ``b/0``
    or ``d*log(0)``, becomes the number that it is at the variables' present values. If their
    bounds allow either sign, it becomes a choice between two numbers.
    """

    def __init__(self, leaves: Iterable[tuple[Any, Any]], power: Power = operator.pow) -> None:
        images = [(leaf, image if hasattr(image, "is_fixed") else float(image)) for leaf, image in leaves]
        super().__init__(Algebra(_FUNCTIONS, power, choose=nodes.Expr_if), images)

    def _apply(self, node: Any, arguments: list[Any]) -> Any:
        numbers = [argument if isinstance(argument, float) else None for argument in arguments]
        if None not in numbers:
            return super()._apply(node, arguments)
        if isinstance(node, nodes.Expr_ifExpression):
            if numbers[0] is not None:
                return arguments[1] if numbers[0] else arguments[2]
        elif _vanishes(node, numbers):
            return 0.0
        elif _is_degenerate(node, numbers):
            return self._limit(node, arguments)
        return super()._apply(node, arguments)

    def _limit(self, node: Any, arguments: list[Any]) -> Any:
        apply, present = super()._apply, Translator(self._algebra, ())
        if isinstance(node, nodes.ProductExpression | nodes.DivisionExpression | nodes.PowExpression):
            operand = next(argument for argument in arguments if not isinstance(argument, float))
            turn = 1.0 if isinstance(node, nodes.PowExpression) and operand is arguments[0] else 0.0
            below, above = (
                apply(node, [turn + side if argument is operand else argument for argument in arguments])
                for side in (-0.5, 0.5)
            )
            if below != above and _straddles(operand, turn):
                return nodes.Expr_if(operand <= turn, below, above)
        return apply(node, [present(argument) for argument in arguments])


def _straddles(expression: Any, turn: float) -> bool:
    """Whether the variables' bounds let ``expression`` lie on both sides of ``turn``. Without bounds, no."""
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    if any(None in variable.bounds for variable in nodes.identify_variables(expression, include_fixed=False)):
        return False
    low, high = compute_bounds_on_expr(expression)
    return (low is None or low < turn) and (high is None or high > turn)


def _vanishes(node: Any, numbers: list[float | None]) -> bool:
    if isinstance(node, nodes.DivisionExpression):
        return numbers[0] == 0.0
    return isinstance(node, nodes.ProductExpression) and 0.0 in numbers


def _is_degenerate(node: Any, numbers: list[float | None]) -> bool:
    if isinstance(node, nodes.PowExpression) and (0.0 in numbers or numbers[0] == 1.0):
        return True
    if isinstance(node, nodes.DivisionExpression) and numbers[1] == 0.0:
        return True
    return any(number is not None and not math.isfinite(number) for number in numbers)
