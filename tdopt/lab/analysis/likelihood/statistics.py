"""What tests and comparisons take from a likelihood: deviance, lack of fit and the size of the noise."""

import math

import numpy as np

from tdopt.lab.analysis.likelihood.roots import TINY, Roots
from tdopt.lab.analysis.likelihood.saturated import saturated
from tdopt.numerics.arrays import Array
from tdopt.numerics.distributions import chi_squared_tail

#: Sums of squares below this share of the data's own are rounding.
_ROUNDING = 1e-24
#: A cell that is censored throughout tells nothing of a model that expects that with at least this chance.
_FOREGONE = 0.9
#: The stated noise is overruled if the replicates' variance is this many times larger, at this level.
_CONTRADICTION, _CONTRADICTION_LEVEL = 2.0, 1e-3


class Likelihood(Roots):
    """The likelihood of some data, as a function of a model's means. ``Roots`` describes the arguments."""

    def lack_of_fit(self, means: Array, spreads: Array, scale: float = 1.0) -> float:
        """Twice the log likelihood that a model with these means loses against the saturated one."""
        rest = saturated(self, means, spreads, scale)[1]
        return max(self.misfit(means, spreads, scale) - float(rest @ rest), 0.0)

    def replicate_variance(self, means: Array | None = None) -> float | None:
        """The replicates' variance as a multiple of the stated one, if there are any that differ.

        The ``means`` of a model that fits take out what corrected settings add to the scatter.
        """
        if not self.replicates:
            return None
        seen = self.observations
        with np.errstate(all="ignore"):
            spreads = self.spreads(self.observed)
            centres, roots = saturated(self, self.observed if means is None else means, spreads, 1.0)
            if self.family.gaussian:
                squares = roots**2 + self.scatter(spreads)
            else:
                squares = seen.scatter + seen.count * (seen.value - centres) ** 2
                squares = np.nan_to_num(squares / self.family.variance(centres, self.own(spreads)), posinf=0)
            total = float(squares[self.complete].sum())
            return total / self.replicates if total > self.rounding(spreads) else None

    def is_understated(self, variance: float) -> bool:
        """Whether a ``replicate_variance`` shows that the noise is well above the stated one."""
        tail = chi_squared_tail(variance * self.replicates, self.replicates)
        return not self.family.binary and variance > _CONTRADICTION and tail < _CONTRADICTION_LEVEL

    def is_overstated(self, variance: float) -> bool:
        """Whether it shows that the noise is well below the stated one."""
        tail = 1 - chi_squared_tail(variance * self.replicates, self.replicates)
        return not self.family.binary and variance < 1 / _CONTRADICTION and tail < _CONTRADICTION_LEVEL

    def telling(self, means: Array, spreads: Array, scale: float = 1.0) -> Array:
        """Whether each observation's cell can speak against a model with these means."""
        seen = self.observations
        if not len(self.censored):
            return np.ones(len(seen.cell), dtype=bool)
        squares = np.nan_to_num(self.roots(self.own(means), self.own(spreads), scale)[0] ** 2, nan=np.inf)
        return (seen.cell_sums(np.where(seen.side == 0, np.inf, squares)) > -2 * math.log(_FOREGONE))[
            seen.cell
        ]

    def scatter(self, spreads: Array) -> Array:
        """The squares within each observation, over the variance: what its root leaves out."""
        seen = self.observations
        return np.nan_to_num(seen.scatter / self.family.variance(seen.value, self.own(spreads)), posinf=0)

    def deviance(self, means: Array, spreads: Array, scale: float = 1.0) -> float:
        """-2 log likelihood, up to a constant that all models share."""
        seen = self.observations
        total = self.misfit(means, spreads, scale) + self.scatter(spreads).sum() / scale**2
        if self.family.gaussian:
            total += 2 * (seen.count * np.log(self.own(spreads)))[seen.side == 0].sum()
        return float(total + 2 * self.size * math.log(scale))

    def best_scale(self, means: Array, spreads: Array, floor: bool = True) -> float:
        """The scale of the noise that makes the data most likely at these means.

        With a ``floor`` it is no smaller than rounding, so that models which fit exactly come out equal.
        """
        roots = self.roots(self.own(means), self.own(spreads))[0]
        exact = self.observations.side == 0 if self.family.gaussian else slice(None)
        squares = float((roots[exact] ** 2).sum() + self.scatter(spreads).sum())
        if not squares < math.inf or not self.size:
            return 1.0
        scale = math.sqrt(max(squares, floor * self.rounding(spreads), TINY) / self.size)
        if not len(self.censored) or not self.family.gaussian:
            return scale
        from scipy.optimize import minimize_scalar

        # Censored values can raise the scale far above that of the others, and lower it but little.
        start = math.log(scale)
        found = minimize_scalar(
            lambda log: self.deviance(means, spreads, math.exp(log)),
            bounds=(start - 3, start + 30),
            options={"xatol": 1e-8},
        )
        return math.exp(found.x)

    def rounding(self, spreads: Array) -> float:
        """Sums of squares below this are rounding."""
        seen = self.observations
        return _ROUNDING * float((seen.count * (seen.value / self.own(spreads)) ** 2).sum())

    def deviance_bias(self, means: Array, spreads: Array) -> float:
        """Roughly how far a true model's lack of fit exceeds a chi-squared variable, on average."""
        if self.family.gaussian:
            return 0.0
        seen = self.observations
        bias = self.family.deviance_bias(seen.cell_means(self.own(means)), self.own(spreads))
        excess = seen.cell_sums(seen.count * bias) / seen.cell_sums(seen.count) ** 2
        # The series fails for counts near 0, whose deviance falls short instead, and it never passes 0.4.
        return float(excess[excess < 1].clip(max=0.4).sum())
