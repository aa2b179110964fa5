"""Substitution into Pyomo expressions that leaves nothing degenerate, such as 0^d, for a solver."""

import math
import operator
from collections.abc import Iterable
from typing import Any

from pyomo.core import expr as nodes

from tdopt.numerics.expressions import FUNCTIONS, Algebra, Translator
from tdopt.numerics.symbolic import Power

_FUNCTIONS = {name: abs if name == "abs" else getattr(nodes, name) for name in FUNCTIONS}


class Substitution(Translator):
    """Rebuilds Pyomo expressions with numbers or other Pyomo expressions in place of their leaves.

    An operation whose outcome hangs on no more than the signs of its operands, such as ``0^d``, ``b/0``
    or ``d*log(0)``, becomes the number that it is at the variables' present values.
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
            present = Translator(self._algebra, ())
            return super()._apply(node, [present(argument) for argument in arguments])
        return super()._apply(node, arguments)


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
