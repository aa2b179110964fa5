"""MAiNGO as the target of translation, with an interval carried beside every term.

A bound cannot be trusted once an interval overflows, and MAiNGO refuses a root or a power whose base may
dip below zero. The intervals show both cases before it starts.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import maingopy
import numpy as np

from tdopt.symbolic.translate import Algebra

#: Beyond this, products of intervals may overflow.
_LARGEST = 1e100
#: Holding a base above 0 changes its power by no more than this share of the largest.
_NEGLIGIBLE = 1e-14


class Term:
    """A MAiNGO expression, and an interval that holds its values."""

    def __init__(self, image: Any, *corners: float) -> None:
        if not all(abs(corner) <= _LARGEST for corner in corners):
            raise OverflowError(
                f"a term may exceed {_LARGEST:g} within the bounds, too much for a sound bound"
            )
        self.image, self.low, self.high = image, float(min(corners)), float(max(corners))

    def __add__(self, other: "Term | float") -> "Term":
        return _combined(operator.add, self, term(other))

    def __mul__(self, other: "Term | float") -> "Term":
        return term(power(self, 2.0)) if other is self else _combined(operator.mul, self, term(other))

    def __neg__(self) -> "Term":
        return Term(-self.image, -self.low, -self.high)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def holds_zero(self) -> bool:
        return self.low <= 0 <= self.high


def term(operand: Term | float) -> Term:
    """``operand`` as a term.

    A number must become an ``FFVar`` before it meets an operator: maingopy 0.10 rounds a plain one to
    single precision, and MAiNGO then bounds another function. Where two models nearly cancel, the two
    functions differ by 1e-4 and more.
    """
    return operand if isinstance(operand, Term) else Term(maingopy.FFVar(float(operand)), operand)


def _combined(operation: Callable[[Any, Any], Any], left: Term, right: Term) -> Term:
    corners = (operation(a, b) for a in (left.low, left.high) for b in (right.low, right.high))
    return Term(operation(left.image, right.image), *corners)


def divide(numerator: Term | float, denominator: Term | float) -> Term:
    if term(denominator).holds_zero:
        raise ZeroDivisionError("a denominator may be 0 within the bounds")
    return _combined(operator.truediv, term(numerator), term(denominator))


def power(base: Term | float, exponent: Term | float) -> Term | float:
    if isinstance(exponent, Term):
        return _variable_power(base, exponent)
    assert isinstance(base, Term)
    if exponent in (0, 1):
        return base if exponent else 1.0
    if exponent < 0:
        return divide(1.0, power(base, -exponent))
    if exponent.is_integer():
        corners = np.power([base.low, base.high, 0 if base.holds_zero else base.low], exponent)
        return Term(maingopy.pow(base.image, int(exponent)), *corners)
    base = _at_least(base, 0.0)
    image = maingopy.sqrt(base.image) if exponent == 0.5 else maingopy.pow(base.image, exponent)
    return Term(image, *np.power([base.low, base.high], exponent))


def _variable_power(base: Term | float, exponent: Term) -> Term | float:
    """exp(exponent log(base)). A base that reaches 0 is held where the power is already negligible."""
    if term(base).low <= 0:
        if exponent.low <= 0 or term(base).high < 0:
            raise ValueError("a power with a variable exponent may be undefined within the bounds")
        if term(base).high == 0:
            return 0.0
        floor = _NEGLIGIBLE ** (1 / min(exponent.low, 1)) * min(term(base).high, 1)
        if floor < 1 / _LARGEST:
            raise ValueError("a power whose base reaches 0 has an exponent too near 0")
        base = _at_least(term(base), floor)
    return _exp(exponent * (_log(base) if isinstance(base, Term) else math.log(base)))


def _at_least(operand: Term, floor: float) -> Term:
    """The margin allows for MAiNGO's outward rounding, which can take an interval from 0 to below it."""
    if operand.low > floor + 1e-12 * abs(operand.high):
        return operand
    return Term(maingopy.max(operand.image, floor), max(operand.low, floor), max(operand.high, floor))


def _smaller(left: Term | float, right: Term | float) -> Term:
    a, b = term(left), term(right)
    return Term(maingopy.min(a.image, b.image), min(a.low, b.low), min(a.high, b.high))


def _monotone(name: str, function: Callable[[Any], Any]) -> Callable[[Term], Term]:
    def apply(operand: Term) -> Term:
        corners = function([operand.low, operand.high])
        if name in ("log", "asin", "acos") and not np.isfinite(corners).all():
            raise ValueError(f"the argument of {name} may leave its domain within the bounds")
        return Term(getattr(maingopy, name)(operand.image), *corners)

    return apply


def _even(name: str, function: Callable[[Any], Any]) -> Callable[[Term], Term]:
    def apply(operand: Term) -> Term:
        corners = function([operand.low, operand.high, 0 if operand.holds_zero else operand.low])
        return Term(getattr(maingopy, name)(operand.image), *corners)

    return apply


def _wave(name: str, function: Callable[[Any], Any], crest: float) -> Callable[[Term], Term]:
    def apply(operand: Term) -> Term:
        first = crest + math.pi * math.ceil((operand.low - crest) / math.pi)
        turns = [turn for turn in (first, first + math.pi) if turn <= operand.high]
        return Term(getattr(maingopy, name)(operand.image), *function([operand.low, operand.high, *turns]))

    return apply


def _tan(operand: Term) -> Term:
    if round(operand.low / math.pi) != round(operand.high / math.pi):
        raise ValueError("tan may have a pole within the bounds")
    return _monotone("tan", np.tan)(operand)


_exp, _log = _monotone("exp", np.exp), _monotone("log", np.log)

ALGEBRA = Algebra(
    {
        "exp": _exp,
        "log": _log,
        "log10": lambda operand: _log(operand) * (1 / math.log(10)),
        "sqrt": lambda operand: power(operand, 0.5),
        "abs": _even("fabs", np.abs),
        "cosh": _even("cosh", np.cosh),
        "sin": _wave("sin", np.sin, math.pi / 2),
        "cos": _wave("cos", np.cos, 0.0),
        "tan": _tan,
        "erf": _monotone("erf", np.vectorize(math.erf)),
        **{name: _monotone(name, getattr(np, name)) for name in ("asin", "acos", "atan", "sinh", "tanh")},
    },
    power,
    divide,
    smaller=_smaller,
)
