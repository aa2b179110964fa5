"""Upper tails of the chi-squared, noncentral chi-squared and F distributions.

They are computed here because importing SciPy beside Pyomo takes longer than a whole analysis.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count

import numpy as np

from tdopt.numerics.arrays import Array

#: Stands in for 0 in a logarithm or a divisor.
_TINY = 1e-300
#: Series are cut off so many standard deviations of their terms beyond the largest, where they add nothing.
_REACH = 10
#: Newton's method and a continued fraction end long before these numbers of steps.
_NEWTON_STEPS, _FRACTION_STEPS = 200, 100_000


def chi_squared_tail(x: float, freedom: float) -> float:
    """The chance that a chi-squared variable exceeds ``x``.

    It is the regularised upper incomplete gamma function Q(a, z), with a = freedom/2 and z = x/2. Let
    f = zᵃ e⁻ᶻ / Γ(a). Beyond the mode, Q = f / (z + 1 - a + 1(a - 1) / (z + 3 - a + 2(a - 2) / ...)).
    Before it, 1 - Q = (f/a) (1 + z/(a + 1) + z²/((a + 1)(a + 2)) + ...).
    """
    if not 0 < x < math.inf:
        return float(x <= 0)
    a, x = freedom / 2, x / 2
    front = math.exp(a * math.log(x) - x - math.lgamma(a))
    if x > a + 1:
        return front / _continued_fraction(x + 1 - a, ((k * (a - k), x + 2 * k + 1 - a) for k in count(1)))
    terms = np.cumprod(x / (a + np.arange(1, _REACH * (5 + math.sqrt(a)))))
    return 1 - front * (1 + float(terms.sum())) / a


@lru_cache(maxsize=256)
def critical_value(level: float, freedom: int) -> float:
    """What a chi-squared variable exceeds with the chance ``level``."""
    x = float(freedom)
    for _ in range(_NEWTON_STEPS):
        # Newton's method on the logarithm of the tail, which is nearly straight.
        tail = max(chi_squared_tail(x, freedom), _TINY)
        density = math.exp(freedom / 2 * math.log(x / 2) - x / 2 - math.lgamma(freedom / 2)) / x
        step = math.log(tail / level) * tail / max(density, _TINY)
        # A step may double x or cut it to a quarter, so that it stays above 0.
        x += min(max(step, -0.75 * x), x)
        if abs(step) < 1e-10 * x:
            break
    return x


def noncentral_tail(x: float, freedom: int, noncentrality: Array) -> Array:
    """The chance that a chi-squared variable with each ``noncentrality`` exceeds ``x``.

    It is a Poisson mixture of central ones, with two more degrees of freedom at each step:
    1 - Σ Poisson(j; λ/2) P(freedom/2 + j, x/2). The lower incomplete gamma function P(a, z) is the sum of
    the ``gains`` z^s e⁻ᶻ / Γ(s + 1) over s = a, a + 1, ..., so one cumulative sum gives it for every j.
    """
    steps = np.arange(int(max(x - freedom, 0) / 2 + _REACH * (3 + math.sqrt(x))))
    shapes = freedom / 2 + steps
    gains = np.exp(shapes * math.log(x / 2) - x / 2 - np.array([math.lgamma(a + 1) for a in shapes]))
    below = np.cumsum(gains[::-1])[::-1]
    rates = np.clip(noncentrality / 2, _TINY, 1 / _TINY)[..., None]
    poisson = np.exp(steps * np.log(rates) - rates - np.cumsum(np.log(np.maximum(steps, 1))))
    return (1 - poisson @ below).clip(0, 1)


def f_tail(x: float, upper: float, lower: float) -> float:
    """The chance that an F variable with ``upper`` and ``lower`` degrees of freedom exceeds ``x``."""
    if not 0 < x < math.inf:
        return float(x <= 0)
    a, b, total = lower / 2, upper / 2, lower + upper * x
    share, rest = lower / total, upper * x / total
    if share < (a + 1) / (a + b + 2):
        return _incomplete_beta(a, b, share, rest)
    return 1 - _incomplete_beta(b, a, rest, share)


def _incomplete_beta(a: float, b: float, x: float, rest: float) -> float:
    """The regularised incomplete beta function I(x; a, b) by its continued fraction. ``rest`` is 1 - x."""

    def terms() -> Iterator[tuple[float, float]]:
        for k in count():
            yield -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1)), 1.0
            yield (k + 1) * (b - k - 1) * x / ((a + 2 * k + 1) * (a + 2 * k + 2)), 1.0

    scale = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    front = math.exp(scale + a * math.log(max(x, _TINY)) + b * math.log(max(rest, _TINY)))
    return front / a / _continued_fraction(1.0, terms())


def _continued_fraction(value: float, terms: Iterator[tuple[float, float]]) -> float:
    """``value + a1/(b1 + a2/(b2 + ...))`` by Lentz's method."""
    c, d = value, 0.0
    for _, (a, b) in zip(range(_FRACTION_STEPS), terms, strict=False):
        c, d = (b + a / c) or _TINY, 1 / ((b + a * d) or _TINY)
        value *= c * d
        if abs(c * d - 1) < 1e-15:
            break
    return value
