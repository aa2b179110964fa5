"""The values of one factor that a run sheet may hold: levels, multiples of a step, or short numbers."""

import math
from bisect import bisect_left
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from tdopt.problem.factors import Factor, Levels, Range

#: A factor with neither ``step`` nor ``digits`` is set to so many digits, which costs next to no efficiency.
_DIGITS = 5
#: A value within this share of the range from 0 is 0 but for rounding.
_ZERO = 1e-7
#: A bound may miss a multiple of the step by this share of a step, as 0.3 misses 3 times 0.1.
_ROUNDING = 1e-9


def is_free(factor: Factor) -> bool:
    """Whether a factor may take any value in its range, so that short numbers are a mere convenience."""
    return isinstance(factor, Range) and factor.step is None and factor.digits is None


def around(factor: Factor, x: float, reach: int) -> list[float]:
    """The factor's values within ``reach`` steps on either side of ``x``, the nearest first."""
    x = min(max(x, factor.low), factor.high)
    if isinstance(factor, Levels):
        above = bisect_left(factor.values, x)
        values = set(factor.values[max(above - reach, 0) : above + reach + (factor.values[above] == x)])
    elif factor.digits:
        values = _short_numbers(factor, factor.digits, x, reach)
    else:
        step = factor.step or _last_digit(factor, x)
        first, last = _multiples(factor, step) if factor.step else (-math.inf, math.inf)
        below, above = math.floor(x / step + _ROUNDING), math.ceil(x / step - _ROUNDING)
        counts = {int(min(max(k, first), last)) for k in range(above - reach, below + reach + 1)}
        values = {_multiple(factor, step, k) for k in counts} if first <= last else set()
    return sorted(values, key=lambda value: (abs(value - x), value))


def all_values(factor: Factor, most: int) -> list[float] | None:
    """All the factor's values in rising order, or None if a range has more than about ``most``."""
    if isinstance(factor, Levels):
        return list(factor.values)
    if factor.step and factor.high - factor.low <= most * factor.step:
        first, last = _multiples(factor, factor.step)
        return [_multiple(factor, factor.step, k) for k in range(first, last + 1)]
    if factor.digits and factor.low > 0:
        decades = math.log10(factor.high) - math.log10(factor.low)
        if (size := math.ceil((decades + 1) * 10**factor.digits)) <= most:
            return sorted(_short_numbers(factor, factor.digits, factor.low, size))
    return None


def _short_numbers(factor: Range, digits: int, x: float, reach: int) -> set[float]:
    """The numbers of so many significant ``digits`` around ``x`` that lie in the range."""
    span, values = factor.high - factor.low, set()
    if factor.low <= 0 <= factor.high and abs(x) < _ZERO**2 * span:
        step = 10.0 ** (math.floor(math.log10(span)) - digits)
        values = {float(f"{k * step:.{digits}g}") for k in range(-reach, reach + 1)}
    else:
        down, up = Context(digits, ROUND_FLOOR), Context(digits, ROUND_CEILING)
        for context, following in ((down, down.next_minus), (up, up.next_plus)):
            number = context.create_decimal(f"{x:.15g}")
            for _ in range(reach + (float(number) == x)):
                if not factor.low <= float(number) <= factor.high:
                    break
                values.add(float(number))
                number = following(number)
    return {value for value in values if factor.low <= value <= factor.high}


def _last_digit(factor: Range, x: float) -> float:
    """The step of a free factor near ``x``: the last digit of ``x``, or of the range if that is narrower."""
    span = factor.high - factor.low
    is_zero = x == 0 or (factor.low < 0 < factor.high and abs(x) < _ZERO * span)
    size = span if is_zero else min(abs(x), span)
    return float(f"1e{max(math.floor(math.log10(size)) + 1 - _DIGITS, -300)}")


def _multiples(factor: Range, step: float) -> tuple[int, int]:
    return math.ceil(factor.low / step - _ROUNDING), math.floor(factor.high / step + _ROUNDING)


def _multiple(factor: Range, step: float, count: int) -> float:
    """``count`` steps as a person writes them: 0.3, not 0.30000000000000004."""
    return min(max(float(f"{Decimal(repr(step)) * count:.15g}"), factor.low), factor.high)
