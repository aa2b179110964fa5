"""Affine arithmetic on many boxes at once.

A box is mapped to the cube of all ε with entries in [-1, 1]. An enclosure of a function f says that

    |f - (centre + slopes · ε)| <= error   and   low <= f <= high

wherever f is defined in the box. The error shrinks with the square of the box's width, and the interval
serves where the box is too wide for any line to fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.proofs.intervals.curves import CURVES, ROUNDING, Curve, outward

#: An error counts for no more than this in sharing out blame, so that an infinite one can be added.
_MOST_BLAME = 1e300


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Arrays shaped (..., box). ``slopes`` and ``blame`` have one more axis in front, for the variables.

    ``blame`` is each variable's share of the error. No bound rests on it: it says which to split.
    """

    low: Array
    high: Array
    centre: Array
    error: Array
    slopes: Array
    blame: Array

    @classmethod
    def between(cls, low: Array, high: Array, variables: int) -> "Enclosure":
        """Intervals that depend on no variable."""
        zeros = np.zeros((variables, *low.shape))
        return settled(low, high, zeros.sum(axis=0), np.full(low.shape, np.inf), zeros, zeros)

    @property
    def parts(self) -> tuple[Array, ...]:
        return self.low, self.high, self.centre, self.error, self.slopes, self.blame

    def __getitem__(self, index: Any) -> "Enclosure":
        low, high, centre, error, slopes, blame = self.parts
        return Enclosure(
            low[index], high[index], centre[index], error[index], slopes[:, index], blame[:, index]
        )

    @cached_property
    def radius(self) -> Array:
        """How far it may lie from its centre."""
        by_interval = np.maximum(self.high - self.centre, self.centre - self.low)
        return np.minimum(abs(self.slopes).sum(axis=0) + self.error, by_interval)

    @cached_property
    def size(self) -> Array:
        """The sum of the magnitudes of its terms, which is what rounding is relative to."""
        return abs(self.centre) + abs(self.slopes).sum(axis=0) + self.error

    @cached_property
    def shares(self) -> Array:
        """How much of its width each variable causes."""
        return _shares(abs(self.slopes) + blamed(self.error, self.blame))


def settled(low: Array, high: Array, centre: Array, error: Array, slopes: Array, blame: Array) -> Enclosure:
    """The interval narrowed by the line, and the line replaced by the interval where that is tighter.

    ``blame`` is given as amounts of error, not yet as shares.
    """
    if np.isnan(low + high).any():
        # Both ends are NaN only where the whole box gives inf - inf. Any number encloses no values.
        nowhere = np.isnan(low) & np.isnan(high)
        low = np.where(nowhere, 0, np.fmax(low, -np.inf))
        high = np.where(nowhere, 0, np.fmin(high, np.inf))
    reach = abs(slopes).sum(axis=0) + error
    low, high = np.fmax(low, centre - reach), np.fmin(high, centre + reach)
    radius = 0.5 * (high - low)
    useless = ~((error < radius) & (reach + abs(centre) < np.inf))
    if useless.any():
        middle = 0.5 * low + 0.5 * high
        bounded = abs(middle) + radius < np.inf
        level_error = np.where(bounded, radius + ROUNDING * abs(middle), np.inf)
        blame = np.where(useless, np.fmax(np.minimum(abs(slopes), _MOST_BLAME), 0) + blame, blame)
        centre = np.where(useless, np.where(bounded, middle, 0), centre)
        error, slopes = np.where(useless, level_error, error), np.where(useless, 0, slopes)
    return Enclosure(low, high, centre, error, slopes, _shares(blame))


def combination(terms: Enclosure, coefficients: Array, constant: Array) -> Enclosure:
    """The sum over the first axis of ``coefficients * terms``, plus ``constant``. No coefficient is 0."""
    ends = coefficients * terms.low, coefficients * terms.high
    low, high = outward(np.minimum(*ends), np.maximum(*ends))
    below, above = outward(constant, constant)
    sizes: Array = abs(coefficients)
    rounding = ROUNDING * (1 + len(coefficients) / 16)
    low, high = low.sum(axis=0) + below, high.sum(axis=0) + above
    if len(coefficients) > 16:
        low = low - rounding * np.nan_to_num(abs(np.minimum(*ends)).sum(axis=0), posinf=0)
        high = high + rounding * np.nan_to_num(abs(np.maximum(*ends)).sum(axis=0), posinf=0)
    return settled(
        low,
        high,
        (coefficients * terms.centre).sum(axis=0) + constant,
        (sizes * (terms.error + rounding * terms.size)).sum(axis=0) + rounding * abs(constant),
        (coefficients * terms.slopes).sum(axis=1),
        blamed(sizes * terms.error, terms.blame).sum(axis=1),
    )


def interval_product(a_low: Array, a_high: Array, b_low: Array, b_high: Array) -> tuple[Array, Array]:
    """The range of a product, in which 0 times infinity is 0."""
    corners = np.array([a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high])
    corners[np.isnan(corners)] = 0
    return outward(corners.min(axis=0), corners.max(axis=0))


def product(a: Enclosure, b: Enclosure) -> Enclosure:
    """a b = a₀ b + b₀ a - a₀ b₀ + (a - a₀)(b - b₀), of which the last term goes into the error."""
    bend = a.radius * b.radius
    from_a, from_b = abs(b.centre) * a.error, abs(a.centre) * b.error
    return settled(
        *interval_product(a.low, a.high, b.low, b.high),
        a.centre * b.centre,
        from_a + from_b + bend + ROUNDING * a.size * b.size,
        a.centre * b.slopes + b.centre * a.slopes,
        blamed(from_a, a.blame) + blamed(from_b, b.blame) + blamed(0.5 * bend, a.shares + b.shares),
    )


def applied(curve: Curve, z: Enclosure) -> Enclosure:
    """A function of one enclosure."""
    line = curve.line(z.low, z.high)
    steepness = abs(line.slope)
    return settled(
        line.low,
        line.high,
        line.offset + line.slope * z.centre,
        line.error + steepness * (z.error + ROUNDING * z.size),
        line.slope * z.slopes,
        blamed(steepness * z.error, z.blame) + blamed(line.error, z.shares),
    )


def larger(a: Enclosure, b: Enclosure, smooth: bool) -> Enclosure:
    """max(a, b), or if ``smooth`` log(exp(a) + exp(b)): the higher one, plus a function of the difference."""
    swap = b.low > a.low
    a, b = _where(swap, b, a), _where(swap, a, b)
    reach = abs(b.slopes - a.slopes).sum(axis=0) + a.error + b.error + ROUNDING * (a.size + b.size)
    low, high = outward(b.low - a.high, b.high - a.low)
    low = np.fmax(np.fmax(low, b.centre - a.centre - reach), -np.inf)
    high = np.fmin(np.fmin(high, b.centre - a.centre + reach), np.inf)
    line = CURVES["softplus" if smooth else "ramp"].line(low, high)
    of_b, of_a = line.slope, 1 - line.slope
    if smooth:
        # The result may be far smaller than its two terms, so their rounding is allowed for apart.
        low = outward(a.low, a.low)[0] + CURVES["softplus"].range(b.low - a.low, b.low - a.low)[0]
        top, rest = np.maximum(a.high, b.high), -abs(a.high - b.high)
        high = outward(top, top)[1] + CURVES["softplus"].range(rest, rest)[1]
        low, high = np.fmax(low, a.low), np.where(np.isinf(top), top, high)
    else:
        low, high = a.low, np.maximum(a.high, b.high)
    apart = _shares(abs(b.slopes - a.slopes) + blamed(a.error, a.blame) + blamed(b.error, b.blame))
    from_b = np.where(of_b > 0, of_b * (b.error + ROUNDING * b.size), 0)
    return settled(
        low,
        high,
        of_a * a.centre + of_b * b.centre + line.offset,
        of_a * a.error + ROUNDING * a.size + from_b + line.error,
        of_a * a.slopes + of_b * b.slopes,
        blamed(of_a * a.error, a.blame) + blamed(from_b, b.blame) + blamed(line.error, apart),
    )


def tighter(a: Enclosure, b: Enclosure) -> Enclosure:
    """The best of two enclosures of the same values."""
    line, low, high = _where(b.error < a.error, b, a), np.maximum(a.low, b.low), np.minimum(a.high, b.high)
    return settled(low, high, line.centre, line.error, line.slopes, blamed(line.error, line.blame))


def truth(surely: Array, possibly: Array, causes: Sequence[Enclosure]) -> Enclosure:
    """A condition as a number: 1 where it holds throughout the box, 0 where it fails throughout."""
    low, high = surely * 1.0, possibly * 1.0
    slopes = np.zeros(causes[0].slopes.shape)
    blame = _shares(np.sum([blamed(each.radius, each.shares) for each in causes], axis=0))
    return Enclosure(low, high, 0.5 * (low + high), 0.5 * (high - low), slopes, blame)


def chosen(condition: Enclosure, then: Enclosure, otherwise: Enclosure) -> Enclosure:
    """``then`` where the condition holds, ``otherwise`` where it fails, and around both where it is open."""
    reach = abs(then.centre - otherwise.centre) + abs(then.slopes - otherwise.slopes).sum(axis=0)
    error = 0.5 * reach + np.maximum(then.error, otherwise.error) + ROUNDING * (then.size + otherwise.size)
    either = settled(
        np.minimum(then.low, otherwise.low),
        np.maximum(then.high, otherwise.high),
        0.5 * (then.centre + otherwise.centre),
        error,
        0.5 * (then.slopes + otherwise.slopes),
        blamed(error, condition.blame)
        + blamed(0.5 * then.error, then.blame)
        + blamed(0.5 * otherwise.error, otherwise.blame),
    )
    return _where(condition.low == 1, then, _where(condition.high == 0, otherwise, either))


def deviance(a: Enclosure, b: Enclosure, smooth: Enclosure) -> Enclosure:
    """The signed root of a log(a/b) - a + b. ``smooth`` encloses it where a is above 0.

    It rises with b and falls with a, which gives its range also where a reaches 0.
    """

    def root(a: Array, b: Array, end: int) -> Array:
        a, b = a.clip(min=0), b.clip(min=0)
        ratio = np.log(b / a) + (2 * end - 1) * ROUNDING
        # For large b/a, the root is just below that of b.
        far = np.sqrt(b) if end else np.sqrt(b) * (1 - ROUNDING)
        return np.where(ratio < 700, np.sqrt(a) * CURVES["deviance"].range(ratio, ratio)[end], far)

    low, high = outward(root(a.high, b.low, 0), root(a.low, b.high, 1))
    regular = a.low > 0
    return settled(
        np.fmax(low, np.where(regular, smooth.low, np.minimum(smooth.low, 0))),
        np.fmin(high, np.where(regular, smooth.high, np.inf)),
        smooth.centre,
        np.where(regular, smooth.error, np.inf),
        smooth.slopes,
        np.where(regular, blamed(smooth.error, smooth.blame), a.shares + b.shares),
    )


def _where(mask: Array, yes: Enclosure, no: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(mask, a, b) for a, b in zip(yes.parts, no.parts, strict=True)))


def blamed(error: Array, shares: Array) -> Array:
    """Each variable's part of ``error``. NaN, which comes of 0 times infinity, counts as no error."""
    return np.fmax(np.minimum(error, _MOST_BLAME), 0) * shares


def _shares(amounts: Array) -> Array:
    return amounts / (amounts.sum(axis=0) + 1e-310)
