"""Functions of one number, each with its range over an interval and a straight line that stays near it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tdopt.formulas.operations import erf
from tdopt.numerics.arrays import Array

#: Every result is widened by this share of the numbers that went into it. It is 16 units in the last
#: place, several times the error of NumPy's arithmetic and elementary functions.
ROUNDING = 2.0**-48

#: What an exponential that has underflowed may still be.
_BELOW_UNDERFLOW = 1e-300

Interval = tuple[Array, Array]


def outward(low: Array, high: Array) -> Interval:
    """An interval widened for rounding. Zero and infinity stay as they are."""
    less, more = 1 - ROUNDING, 1 + ROUNDING
    return np.minimum(low * less, low * more), np.maximum(high * less, high * more)


class Line(NamedTuple):
    """Over an interval, f(x) lies within ``error`` of ``offset + slope * x``, and in [low, high]."""

    slope: Array
    offset: Array
    error: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Curve:
    """A function that is monotone between its ``turns``, and convex or concave between its ``inflections``.

    With a ``period``, both kinds of point repeat. Arguments outside ``domain`` are left out.
    """

    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    turns: tuple[float, ...] = ()
    inflections: tuple[float, ...] = ()
    period: float | None = None
    domain: tuple[float, float] | None = None
    #: Whether it has a pole at 0, where it changes sign.
    pole: bool = False
    #: Whether it is above 0 at every finite argument, though the computed value may underflow.
    positive: bool = False

    def line(self, low: Array, high: Array) -> Line:
        """The tangent at the middle of each interval, or a level line where that is nearer."""
        if self.domain:
            low, high = np.clip(low, *self.domain), np.clip(high, *self.domain)
        left, right = self.value(low + 0.0), self.value(high + 0.0)  # Adding 0 turns -0 into 0.
        least, most = self._range(low, high, left, right)

        middle, radius = 0.5 * (low + high), 0.5 * (high - low)
        height, slope = self.value(middle), self.slope(middle)
        # A convex or concave function strays farthest from a tangent at the ends.
        misses = left - height - slope * (low - middle), right - height - slope * (high - middle)
        below, above = np.minimum(np.minimum(*misses), 0), np.maximum(np.maximum(*misses), 0)
        if self.inflections:
            # Otherwise the mean value theorem holds it, with the slope's extremes at the inflections.
            holds = [self._holds(point, low, high) for point in self.inflections]
            change = np.maximum(abs(self.slope(low) - slope), abs(self.slope(high) - slope))
            for point, held in zip(self.inflections, holds, strict=True):
                change = np.maximum(change, held * abs(self.slope(point) - slope))
            stray = np.any(holds, axis=0) * change * radius
            below, above = np.minimum(below, -stray), np.maximum(above, stray)
        size = np.maximum(abs(least), abs(most))
        error = 0.5 * (above - below) + ROUNDING * (size + abs(slope) * (abs(middle) + radius))
        level_error = 0.5 * (most - least) + ROUNDING * size
        tilted = error < level_error
        offset = np.where(tilted, height + 0.5 * (above + below) - slope * middle, 0.5 * (least + most))
        return Line(np.where(tilted, slope, 0), offset, np.where(tilted, error, level_error), least, most)

    def range(self, low: Array, high: Array) -> Interval:
        """The least and the greatest value over each interval."""
        if self.domain:
            low, high = np.clip(low, *self.domain), np.clip(high, *self.domain)
        return self._range(low, high, self.value(low + 0.0), self.value(high + 0.0))

    def _range(self, low: Array, high: Array, left: Array, right: Array) -> Interval:
        least, most = np.fmin(left, right), np.fmax(left, right)
        for point in self.turns:
            held, height = self._holds(point, low, high), self.value(point)
            least = np.where(held, np.fmin(least, height), least)
            most = np.where(held, np.fmax(most, height), most)
        if self.pole:
            crossed = (low < 0) & (high >= 0)
            least, most = np.where(crossed, -np.inf, least), np.where(crossed, np.inf, most)
        if self.positive:
            most = np.maximum(most, _BELOW_UNDERFLOW * (high > -np.inf))
        return outward(least, most)

    def _holds(self, point: float, low: Array, high: Array) -> Array:
        if self.period is None:
            return (low <= point) & (point <= high)
        first, last = outward((low - point) / self.period, (high - point) / self.period)
        return np.ceil(first - ROUNDING) <= last + ROUNDING


#: The Taylor coefficients of (exp(z) - 1 - z)/z², highest first: exact to rounding for |z| < 1/2.
_SERIES = [1 / math.factorial(order) for order in range(16, 1, -1)]


def _deviance(z: Any) -> Any:
    """The signed root of exp(z) - 1 - z, without cancellation near 0."""
    far = np.sign(z) * np.sqrt(np.where(z == np.inf, z, np.expm1(z) - z))
    return np.where(abs(z) < 0.5, z * np.sqrt(np.polyval(_SERIES, np.clip(z, -0.5, 0.5))), far)


def _logistic(z: Any) -> Any:
    return 1 / (1 + np.exp(-z))


def _softplus(z: Any) -> Any:
    return np.maximum(z, 0) + np.log1p(np.exp(-abs(z)))


def _log_cosh(z: Any) -> Any:
    return np.where(abs(z) < 1, np.log1p(2 * np.sinh(z / 2) ** 2), z + _softplus(-2 * z) - math.log(2))


def _log_mean_exp(z: Any) -> Any:
    """log((exp(z) - 1)/z), the logarithm of the mean of exp from 0 to z."""
    far = np.maximum(z, 0) + np.log(-np.expm1(-abs(z)) / abs(z))
    near = np.log1p(z * np.polyval(_SERIES, np.clip(z, -0.5, 0.5)))
    return np.where(abs(z) < 0.5, near, np.where(np.isinf(z), z, far))


def _log_mean_exp_slope(z: Any) -> Any:
    series = np.polyval(_SERIES, -np.clip(z, -0.5, 0.5))
    return np.where(abs(z) < 0.5, series / (1 - z * series), -1 / np.expm1(-z) - 1 / z)


def _log_rise(w: Any) -> Any:
    """log(1 - exp(-z)) for z = exp(w), without cancellation at either end."""
    z = np.exp(w)
    return np.where(w < -1, w + _log_mean_exp(-z), np.log1p(-np.exp(-z)))


_TURN, _QUARTER = 2 * math.pi, math.pi / 2
_NO_SLOPE = lambda z: np.full_like(z, np.nan)  # noqa: E731

CURVES = {
    "exp": Curve(np.exp, np.exp, positive=True),
    "log": Curve(np.log, np.reciprocal, domain=(0, np.inf)),
    "reciprocal": Curve(np.reciprocal, lambda z: -1 / z**2, pole=True),
    "abs": Curve(np.abs, np.sign, turns=(0.0,)),
    "sin": Curve(np.sin, np.cos, (-_QUARTER, _QUARTER), (0.0, math.pi), _TURN),
    "cos": Curve(np.cos, lambda z: -np.sin(z), (0.0, math.pi), (-_QUARTER, _QUARTER), _TURN),
    "asin": Curve(np.arcsin, lambda z: 1 / np.sqrt(1 - z**2), inflections=(0.0,), domain=(-1, 1)),
    "acos": Curve(np.arccos, lambda z: -1 / np.sqrt(1 - z**2), inflections=(0.0,), domain=(-1, 1)),
    "atan": Curve(np.arctan, lambda z: 1 / (1 + z**2), inflections=(0.0,)),
    "sinh": Curve(np.sinh, np.cosh, inflections=(0.0,)),
    "tanh": Curve(np.tanh, lambda z: 1 / np.cosh(z) ** 2, inflections=(0.0,)),
    "asinh": Curve(np.arcsinh, lambda z: 1 / np.hypot(1, z), inflections=(0.0,)),
    "acosh": Curve(np.arccosh, lambda z: 1 / np.sqrt(z**2 - 1), domain=(1, np.inf)),
    "atanh": Curve(np.arctanh, lambda z: 1 / ((1 - z) * (1 + z)), inflections=(0.0,), domain=(-1, 1)),
    "erf": Curve(erf, lambda z: 2 / math.sqrt(math.pi) * np.exp(-(z**2)), inflections=(0.0,)),
    "floor": Curve(np.floor, _NO_SLOPE),
    "ceil": Curve(np.ceil, _NO_SLOPE),
    # The rest serve the rewritten formulas.
    "ramp": Curve(lambda z: np.maximum(z, 0), lambda z: 1.0 * (z > 0)),
    "softplus": Curve(_softplus, _logistic),
    "log mean exp": Curve(_log_mean_exp, _log_mean_exp_slope),
    "log rise": Curve(_log_rise, lambda w: np.exp(-_log_mean_exp(np.exp(w)))),
    "log cosh": Curve(lambda z: _log_cosh(abs(z)), np.tanh, turns=(0.0,)),
    "deviance": Curve(
        _deviance, lambda z: np.where(z == 0, math.sqrt(0.5), np.expm1(z) / (2 * _deviance(z)))
    ),
}


@cache
def whole_power(exponent: int) -> Curve:
    """z to a whole power of 2 or more."""
    at_zero = {"inflections" if exponent % 2 else "turns": (0.0,)}
    return Curve(lambda z: z**exponent, lambda z: exponent * z ** (exponent - 1), **at_zero)  # type: ignore[arg-type]
