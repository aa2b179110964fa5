"""How far grouped measurements lie from a model's means, in each noise family."""

from copy import copy

import numpy as np

from tdopt.criteria.power import noise_is_stated
from tdopt.criteria.residuals import Residuals
from tdopt.lab.analysis.data import Data
from tdopt.numerics.arrays import Array
from tdopt.numerics.distributions import chi_squared_tail
from tdopt.problem.problem import Problem


class Likelihood:
    """Arrays end in (point, response). A *spread* is the sd or the shape there, held fixed during a fit."""

    def __init__(self, problem: Problem, data: Data) -> None:
        self.problem, self.data = problem, data
        self.family = problem.noise.family
        self.stated = noise_is_stated(problem.noise)
        self.measured = data.counts > 0
        #: The degrees of freedom of the replicates about their own means.
        self.replicates = int(data.counts.sum() - self.measured.sum())
        self.observed = np.exp(data.means) if self.family == "lognormal" else data.means
        self._pooled = data.scatter.sum() / max(self.replicates, 1)
        self._spreads = Residuals(problem).spreads

    def at(self, chosen: Array) -> "Likelihood":
        """The likelihood of the measurements at some of the points."""
        part = copy(self)
        part.data, part.measured = self.data.at(chosen), self.measured[chosen]
        part.observed = self.observed[chosen]
        return part

    def spreads(self, means: Array, otherwise: Array | None = None) -> Array:
        """The spreads at these means. Where one is not positive, ``otherwise``, or else a typical one."""
        spreads = self._spreads(self.data.points, means).copy()
        valid = (spreads > 0) & (spreads < np.inf)
        if otherwise is None:
            typical = [
                np.median(s[ok]) if ok.any() else 1.0 for s, ok in zip(spreads.T, valid.T, strict=True)
            ]
            otherwise = np.array(typical)
        return np.where(valid, spreads, otherwise)

    def residuals(self, means: Array, spreads: Array) -> tuple[Array, Array]:
        """Signed roots of the deviances of the observed means, and their slopes by the model's ``means``."""
        counts, observed = self.data.counts, self.data.means
        if self.family == "normal":
            slopes = np.sqrt(counts) / spreads
            roots = slopes * (means - observed)
        elif self.family == "lognormal":
            variance = spreads**2 if self.stated else self._pooled
            slopes = np.sqrt(counts) / spreads / means
            roots = np.sqrt(counts) / spreads * (np.log(means) - variance / 2 - observed)
        else:
            roots = np.sign(means - observed) * np.sqrt(2 * counts * self._divergence(means, spreads))
            information = counts / self.variance(means, spreads)
            slopes = np.where(roots == 0, np.sqrt(information), information * (means - observed) / roots)
        return np.where(self.measured, roots, 0), np.where(self.measured & np.isfinite(slopes), slopes, 0)

    def variance(self, means: Array, spreads: Array) -> Array:
        """The variance of one measurement, or under lognormal noise that of its logarithm."""
        if self.family in ("normal", "lognormal"):
            return spreads**2
        if self.family == "gamma":
            return means**2 / spreads
        return means if self.family == "poisson" else means * (1 - means)

    def precisions(self, means: Array, spreads: Array) -> Array:
        """The roots of the Fisher information on each mean."""
        roots = np.sqrt(self.data.counts / self.variance(means, spreads))
        return np.nan_to_num(roots / means if self.family == "lognormal" else roots, posinf=0)

    def pure_error(self, spreads: Array) -> Array:
        """The replicates' squared distances from their own means, over the variance."""
        return np.nan_to_num(self.data.scatter / self.variance(self.data.means, spreads), posinf=0)

    def observed_spreads(self) -> Array:
        """The spreads at the measured means, before there is any fit."""
        return self.spreads(np.where(self.measured, self.observed, np.nan))

    def rounding(self) -> float:
        """Sums of squares below this are rounding."""
        return 1e-24 * float((self.data.counts * (self.data.means / self.observed_spreads()) ** 2).sum())

    def replicate_variance(self) -> float | None:
        """The replicates' variance as a multiple of the stated one, if there are any that differ."""
        with np.errstate(all="ignore"):
            pure_error = float(self.pure_error(self.observed_spreads()).sum())
            return pure_error / self.replicates if pure_error > self.rounding() else None

    def is_understated(self, scale: float) -> bool:
        """Whether a ``replicate_variance`` of ``scale`` shows that the noise is well above the stated one."""
        tail = chi_squared_tail(scale * self.replicates, self.replicates)
        return self.family != "bernoulli" and scale > 2 and tail < 1e-3

    def spread_terms(self, spreads: Array) -> float:
        """What the sds themselves add to -2 log likelihood."""
        if self.family not in ("normal", "lognormal"):
            return 0.0
        return float((2 * self.data.counts * np.log(spreads)).sum())

    def bias(self, means: Array, spreads: Array) -> float:
        """Roughly how far a true model's deviance exceeds a chi-squared variable, on average."""
        if self.family in ("normal", "lognormal"):
            return 0.0
        variance = self.variance(means, spreads)
        skew = {"gamma": variance / means**2, "poisson": 1 / variance, "bernoulli": 1 / variance - 1}
        excess = skew[self.family] / (6 * self.data.counts)
        # The series fails for counts near 0, whose deviance falls short instead.
        return float(excess[excess < 1].clip(max=0.4).sum())

    def _divergence(self, means: Array, spreads: Array) -> Array:
        observed = self.data.means
        if self.family == "gamma":
            return spreads * _divergence(np.ones(1), observed / means)
        poisson = _divergence(observed, means)
        return poisson if self.family == "poisson" else poisson + _divergence(1 - observed, 1 - means)


def _divergence(a: Array, b: Array) -> Array:
    """``a log(a/b) - a + b`` without cancellation, and NaN where ``b`` is negative."""
    excess = (b - a) / a
    regular = excess - np.where(np.abs(excess) < 0.5, np.log1p(excess), np.log(b / a))
    series = excess**2 * (1 / 2 - excess / 3 + excess**2 / 4)
    return np.where(b < 0, np.nan, np.where(a == 0, b, a * np.where(np.abs(excess) < 1e-4, series, regular)))
