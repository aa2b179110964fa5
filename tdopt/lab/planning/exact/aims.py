"""What a plan is to have most of: the criterion's value, or power.

Either aim grows in proportion to the size of an experiment, and turns a fit into a mixture. The sum of a
design's distances under that mixture is what the design is worth to the aim if the fit is its own. For every
other design, it is an upper bound.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.criteria.power import noncentrality_per_distance
from tdopt.numerics.arrays import Array
from tdopt.numerics.distributions import critical_value, noncentral_tail
from tdopt.solving.baseline import NEGLIGIBLE

#: The exponent of the smooth minimum. Its best design is within about 0.5% of the true minimum's, and a
#: larger one would bring back the kinks at which moves between two points stall.
_SHARPNESS = 60
#: The power curve is tabulated at so many noncentralities, up to where the power is 1 to rounding.
_TABLE_SIZE = 600


class Aim(Protocol):
    """``scale`` is about what a good design of size 1 is worth."""

    scale: float

    def mixture(self, fit: FittedDesign) -> Mixture:
        """The tangent of the aim at this fit."""


class MostValue:
    """The problem's own criterion."""

    def __init__(self, optimum: FittedDesign) -> None:
        self.scale = optimum.value

    def mixture(self, fit: FittedDesign) -> Mixture:
        return fit.mixture


class MostPower:
    """The factor by which an experiment could shrink and still give every comparison its ``power``.

    Let v be the noncentralities of one comparison at size 1, s the shares of its prior, and Q the power of
    a test with its degrees of ``freedom``. It needs the size m at which Σ s Q(m v) is the power. Its worth
    S = 1/m has the tangent S Σ a v' / Σ a v, with a = s Q'(m v): those rows count most whose outcome is
    open. The comparisons combine to (Σ S^-p)^(-1/p), which is their least worth with the kinks smoothed.
    """

    def __init__(
        self, criterion: Criterion, optimum: FittedDesign, freedom: Sequence[int], power: float, level: float
    ) -> None:
        self._rivals, self._power = criterion.rivals, power
        self._curves = [_power_curve(max(each, 1), level) for each in freedom]
        self._per_distance = noncentrality_per_distance(criterion)
        self._counts = np.array([each.weight != 0 for each in criterion.problem.comparisons])
        # Without a floor, a design that separates nothing would have no tangent.
        self._floor = NEGLIGIBLE * float(optimum.comparison_values.max())
        worths = self._tangents(optimum)[0][self._counts]
        self.scale = float(worths[worths > NEGLIGIBLE**0.5 * worths.max()].min())

    def mixture(self, fit: FittedDesign) -> Mixture:
        worths, slopes = self._tangents(fit)
        pulls = np.where(self._counts, worths[self._counts].min() / worths, 0) ** _SHARPNESS
        emphasis = (pulls / pulls.sum()) ** (1 + 1 / _SHARPNESS)
        mixed = (replace(best, shares=each) for best, each in zip(fit.mixture.by_rival, slopes, strict=True))
        return Mixture(tuple(mixed), emphasis)

    def _tangents(self, fit: FittedDesign) -> tuple[Array, list[Array]]:
        """Each comparison's worth, and its slope by the distance of each row, over the row's share."""
        worths, slopes = np.zeros(len(self._counts)), []
        for rival, local_fits in zip(self._rivals, fit.local_fits, strict=True):
            distances = local_fits.best().values.clip(self._floor, self._floor / NEGLIGIBLE**2)
            slopes.append(np.zeros(rival.size))
            for k in rival.references:
                rows = rival.comparison == k
                worths[k], pulls = self._worth(k, distances[rows] * self._per_distance, rival.shares[rows])
                slopes[-1][rows] = worths[k] * pulls / (pulls * rival.shares[rows] @ distances[rows])
        return worths, slopes

    def _worth(self, k: int, noncentrality: Array, shares: Array) -> tuple[float, Array]:
        """1/m of comparison ``k``, by bisection between what its best and its worst row need, and Q'(m v)."""
        grid, powers, slopes = self._curves[k]
        needed = max(np.interp(self._power, powers, grid), grid[1])
        low, high = needed / noncentrality.max(), needed / noncentrality.min()
        while high > low * (1 + NEGLIGIBLE):
            middle = (low * high) ** 0.5
            is_short = shares @ np.interp(middle * noncentrality, grid, powers) < self._power
            low, high = (middle, high) if is_short else (low, middle)
        return 1 / high, np.interp(high * noncentrality, grid, slopes)


@lru_cache(maxsize=64)
def _power_curve(freedom: int, level: float) -> tuple[Array, Array, Array]:
    """Noncentralities, the test's power at each, and its slope."""
    critical = critical_value(level, freedom)
    # The root of the statistic has an sd of about 1, so 7 more take the power within 1e-11 of 1.
    grid = (
        np.linspace(0, (max(critical - freedom, 0) + 7 * (2 * freedom) ** 0.5) ** 0.5 + 7, _TABLE_SIZE) ** 2
    )
    powers = noncentral_tail(critical, freedom, grid)
    return grid, powers, np.gradient(powers, grid).clip(min=np.finfo(float).eps)
