"""The noise families: all that tdopt knows of how one measurement scatters about its mean.

A family is given by the mean and at most one *spread*: an sd, or a shape. The design criterion uses its
``divergence``, which works on symbolic expressions. Analysis and simulation use the rest, on arrays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.numerics.arrays import Array


@dataclass(frozen=True)
class Square:
    """The term ``root²`` of a distance."""

    root: Any


@dataclass(frozen=True)
class Divergence:
    """The term ``scale * (a log(a/b) - a + b)`` of a distance."""

    a: Any
    b: Any
    scale: Any = 1.0


Term = Square | Divergence


class Family:
    """A distribution of measurements. Its mean lies between ``low`` and ``high``, on them if ``closed``."""

    spread: str | None = None
    low, high, closed = 0.0, math.inf, False
    #: Whether a measurement is normal on the scale that ``transformed`` gives.
    gaussian = False
    #: Whether ``transformed`` is the logarithm.
    logarithmic = False
    #: Whether a measurement is a yes or a no, whose mean fixes its variance whatever the cause.
    binary = False
    #: What ``possible`` asks of a measurement, as the end of a sentence.
    rule = "must be above 0"
    #: The terms of KL(reference ‖ rival), from the two means and the two spreads.
    divergence: Callable[..., list[Term]]

    def possible(self, values: Array) -> Array:
        """Whether each value can be a measurement."""
        return values > 0

    def transformed(self, values: Array) -> Array:
        """Measurements on the scale on which they are averaged."""
        return np.log(values) if self.logarithmic else values

    def variance(self, means: Array, spreads: Array) -> Array:
        """The variance of one ``transformed`` measurement."""
        return spreads**2

    def deviance(self, observed: Array, means: Array, spreads: Array) -> Array:
        """Twice the log likelihood that ``means`` lose against ``observed``. Not for gaussian families."""
        terms = self.divergence(observed, means, spreads, spreads)
        return 2 * np.sum([t.scale * _divergence(t.a, t.b) for t in terms if isinstance(t, Divergence)], 0)

    def deviance_bias(self, means: Array, spreads: Array) -> Array:
        """``b`` such that the deviance of a mean of n measurements has the expectation 1 + b/n.

        This is Bartlett's correction.
        """
        return np.zeros_like(means)

    def tail(self, limits: Array, means: Array, spreads: Array, below: Array) -> tuple[Array, Array]:
        """The chance of a value below (or else above) each limit, and its slope by the mean.

        Gaussian families have no need of it: their tails are those of the standardised residual.
        """
        raise NotImplementedError

    def draw(self, random: np.random.Generator, means: Array, spreads: Array, normals: Any = None) -> Array:
        """A measurement for each mean. A gaussian family makes them from standard ``normals``, if given."""
        raise NotImplementedError


class _Normal(Family):
    spread, low, gaussian, rule = "sd", -math.inf, True, "must be finite"

    def divergence(self, mean: Any, rival: Any, sd: Any, rival_sd: Any) -> list[Term]:
        location = Square((rival - mean) / (math.sqrt(2) * rival_sd))
        return [location] if rival_sd is sd else [location, Divergence(1.0, (sd / rival_sd) ** 2, 0.5)]

    def possible(self, values: Array) -> Array:
        return np.isfinite(values)

    def draw(self, random: np.random.Generator, means: Array, spreads: Array, normals: Any = None) -> Array:
        return means + spreads * (random.standard_normal(means.shape) if normals is None else normals)


class _Lognormal(Family):
    """The logarithm is normal with the sd given, about log(mean) - sd²/2."""

    spread, gaussian, logarithmic = "sd", True, True

    def divergence(self, mean: Any, rival: Any, sd: Any, rival_sd: Any) -> list[Term]:
        from pyomo.core import log

        shift = 0.0 if rival_sd is sd else (sd**2 - rival_sd**2) / 2
        return _Normal().divergence(0.0, log(rival / mean) + shift, sd, rival_sd)

    def draw(self, random: np.random.Generator, means: Array, spreads: Array, normals: Any = None) -> Array:
        return means * np.exp(_Normal().draw(random, 0 * means - spreads**2 / 2, spreads, normals))


class _Gamma(Family):
    spread = "shape"

    def divergence(self, mean: Any, rival: Any, shape: Any, _: Any) -> list[Term]:
        return [Divergence(1.0, mean / rival, shape)]

    def variance(self, means: Array, spreads: Array) -> Array:
        return means**2 / spreads

    def deviance_bias(self, means: Array, spreads: Array) -> Array:
        return 1 / (6 * spreads)

    def tail(self, limits: Array, means: Array, spreads: Array, below: Array) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc, gammaln

        x = spreads * limits / means
        rise = np.exp(spreads * np.log(x) - x - gammaln(spreads)) / means
        return np.where(below, gammainc(spreads, x), gammaincc(spreads, x)), np.where(below, -rise, rise)

    def draw(self, random: np.random.Generator, means: Array, spreads: Array, normals: Any = None) -> Array:
        return random.gamma(spreads, means / spreads)


class _Poisson(Family):
    closed, rule = True, "must be a count: a whole number, 0 or more"

    def divergence(self, mean: Any, rival: Any, *_: Any) -> list[Term]:
        return [Divergence(mean, rival)]

    def possible(self, values: Array) -> Array:
        return (values >= 0) & (values % 1 == 0)

    def variance(self, means: Array, spreads: Array) -> Array:
        return means

    def deviance_bias(self, means: Array, spreads: Array) -> Array:
        return 1 / (6 * means)

    def tail(self, limits: Array, means: Array, spreads: Array, below: Array) -> tuple[Array, Array]:
        from scipy.special import gammaln, pdtr, pdtrc, xlogy

        last = np.where(below, np.ceil(limits) - 1, np.floor(limits))  # The highest count of the lower tail.
        rise = np.exp(xlogy(last, means) - means - gammaln(last + 1))
        return np.where(below, pdtr(last, means), pdtrc(last, means)), np.where(below, -rise, rise)

    def draw(self, random: np.random.Generator, means: Array, spreads: Array, normals: Any = None) -> Array:
        return 1.0 * random.poisson(means)


class _Bernoulli(Family):
    high, closed, binary, rule = 1.0, True, True, "must be 0 or 1"

    def divergence(self, mean: Any, rival: Any, *_: Any) -> list[Term]:
        return [Divergence(mean, rival), Divergence(1 - mean, 1 - rival)]

    def possible(self, values: Array) -> Array:
        return (values == 0) | (values == 1)

    def variance(self, means: Array, spreads: Array) -> Array:
        return means * (1 - means)

    def deviance_bias(self, means: Array, spreads: Array) -> Array:
        return (1 / self.variance(means, spreads) - 1) / 6

    def draw(self, random: np.random.Generator, means: Array, spreads: Array, normals: Any = None) -> Array:
        return 1.0 * (random.random(means.shape) < means)


FAMILIES: dict[str, Family] = {
    "normal": _Normal(),
    "lognormal": _Lognormal(),
    "gamma": _Gamma(),
    "poisson": _Poisson(),
    "bernoulli": _Bernoulli(),
}


def _divergence(a: Any, b: Array) -> Array:
    """``a log(a/b) - a + b`` without cancellation, and NaN where ``b`` is negative."""
    excess = (b - a) / a
    regular = excess - np.where(np.abs(excess) < 0.5, np.log1p(excess), np.log(b / a))
    series = excess**2 * (1 / 2 - excess / 3 + excess**2 / 4)
    return np.where(b < 0, np.nan, np.where(a == 0, b, a * np.where(np.abs(excess) < 1e-4, series, regular)))
