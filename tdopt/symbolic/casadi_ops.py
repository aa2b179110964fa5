"""CasADi as the target of translation, with powers whose derivatives stay finite at zero."""

import math
from collections.abc import Callable
from typing import Any

import casadi

from tdopt.symbolic.translate import FUNCTIONS, Algebra

Power = Callable[[Any, Any], Any]


def is_whole(exponent: Any) -> bool:
    """Whether ``exponent`` is a constant integer."""
    return isinstance(exponent, float) and exponent.is_integer()


def power(base: Any, exponent: Any) -> Any:
    """``base^exponent``, with derivatives of 0 instead of NaN where the base is 0."""
    if is_whole(exponent):
        return base**exponent
    at_zero = casadi.SX(base) == 0
    limit = casadi.if_else(
        casadi.SX(exponent) > 0, 0, casadi.if_else(casadi.SX(exponent) == 0, 1, casadi.inf)
    )
    return casadi.if_else(at_zero, limit, (base + at_zero) ** exponent)


def smaller(a: Any, b: Any) -> Any:
    """The minimum. It is NaN where either operand is, as NumPy's is and CasADi's own is not."""
    return casadi.if_else(a <= b, a, casadi.if_else(b < a, b, math.nan))


def algebra(power: Power = power, divide: Power = casadi.rdivide) -> Algebra:
    """CasADi's operations. Square roots go through ``power``."""
    functions = {name: getattr(casadi, "fabs" if name == "abs" else name) for name in FUNCTIONS}
    functions["sqrt"] = lambda base: power(base, 0.5)
    return Algebra(functions, power, divide, casadi.if_else, smaller)
