"""The likelihood of measurements, written as a sum of squares so that least squares can maximise it.

Each observation has a *root* whose square is its share of -2 log likelihood, up to a constant:

- under normal noise, √n·e with the standardised residual e = (mean - value) / sd, or that of logarithms;
- after a correlated sample, e becomes (e - r·e_before) / √(1 - r²), which is independent of that sample;
- for a censored value, the root of -2n log(chance of lying beyond the limit);
- in the other families, the signed root of the deviance.
"""

import math
from copy import copy
from typing import Self

import numpy as np

from tdopt.criteria.power import noise_is_stated
from tdopt.criteria.residuals import Residuals
from tdopt.lab.analysis.data import Data
from tdopt.lab.analysis.likelihood.observations import observe
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES
from tdopt.problem.problem import Problem

TINY = 1e-300


class Roots:
    """The roots of some data's likelihood, as functions of a model's means.

    The ``means`` and the ``spreads`` (sd or shape) are arrays that end in (point, response).

    The spreads are held fixed during a fit. A ``scale`` multiplies the size of the noise that they state.
    ``estimates_scale`` says that it must be fitted too, since censored values make the fit depend on it.
    """

    def __init__(self, problem: Problem, data: Data) -> None:
        self.problem, self.family = problem, FAMILIES[problem.noise.family]
        self.stated = noise_is_stated(problem.noise)
        self._spreads = Residuals(problem.per_sample).spreads
        self._take(data, singly=False)

    def of(self, data: Data, singly: bool = False) -> Self:
        """The likelihood of other data under the same noise, perhaps with a root for each measurement."""
        other = copy(self)
        other._take(data, singly)
        return other

    def _take(self, data: Data, singly: bool) -> None:
        self.data = data
        self.observations = seen = observe(self.problem, data, singly)
        self.censored = np.flatnonzero(seen.side)
        self.estimates_scale = bool(len(self.censored)) and not self.stated and self.family.gaussian
        #: The number of measurements that are not censored.
        self.size = int(seen.count[seen.side == 0].sum())
        #: Whether each observation's cell is free of censored values, and so shows the whole scatter.
        self.complete = seen.cell_sums(np.abs(seen.side))[seen.cell] == 0
        #: The degrees of freedom of the replicates about their own means.
        self.replicates = int(seen.count[self.complete].sum()) - len(np.unique(seen.cell[self.complete]))
        centres = seen.cell_means(seen.value)
        squares = seen.scatter + seen.count * (seen.value - centres) ** 2
        self._pooled_variance = squares[self.complete].sum() / max(self.replicates, 1)
        #: The mean of the replicates at each point, and NaN where nothing was measured.
        self.observed = np.full((len(data.points), data.values.shape[1]), np.nan)
        self.observed[seen.point, seen.response] = np.exp(centres) if self.family.logarithmic else centres

    def own(self, by_point: Array) -> Array:
        """From an array that ends in (point, response), the entry of each observation."""
        return by_point[..., self.observations.point, self.observations.response]

    def spreads(self, means: Array, otherwise: Array | None = None) -> Array:
        """The spreads at these means. Where one is not positive, ``otherwise``, or else a typical one."""
        spreads = self._spreads(self.data.points, means)
        valid = (spreads > 0) & (spreads < np.inf)
        if otherwise is None and not valid.all():
            otherwise = np.array(
                [np.median(s[ok]) if ok.any() else 1 for s, ok in zip(spreads.T, valid.T, strict=True)]
            )
        return np.where(valid, spreads, 1 if otherwise is None else otherwise)

    def residuals(
        self, means: Array, slopes: Array, spreads: Array, scale: float = 1.0
    ) -> tuple[Array, Array]:
        """The roots (..., observation) and their Jacobian, from the means' ``slopes`` (..., column)."""
        roots, own, before = self.roots(self.own(means), self.own(spreads), scale)
        return roots, self._chained(own, before, slopes)

    def misfit(self, means: Array, spreads: Array, scale: float = 1.0) -> float:
        """The sum of the squared roots: infinite if the data are impossible at these means."""
        total = float((self.roots(self.own(means), self.own(spreads), scale)[0] ** 2).sum())
        return math.inf if math.isnan(total) else total

    def roots(self, means: Array, spreads: Array, scale: float = 1.0) -> tuple[Array, Array, Array]:
        """For means and spreads by observation: the roots, and their slopes by two means.

        These are each one's own, and for those that are linked, that of the sample before.
        """
        seen, censored = self.observations, self.censored
        if not self.family.gaussian:
            roots, own = self._deviance_roots(means, spreads)
            return roots / scale, own / scale, own[..., :0]
        errors, own, before = self._standardised(means, spreads, scale)
        roots, by_error = np.sqrt(seen.count) * errors, np.sqrt(seen.count) * np.ones_like(errors)
        if len(censored):
            log_chance, hazard = _normal_tail(seen.side[censored] * errors[..., censored])
            roots[..., censored], by_error[..., censored] = self._censored_roots(
                log_chance, seen.side[censored] * hazard
            )
        return roots, by_error * own, by_error[..., seen.linked] * before

    def information(self, means: Array, slopes: Array, spreads: Array, scale: float = 1.0) -> Array:
        """A matrix J (observation, column) such that JᵀJ is the Fisher information on the columns."""
        seen, censored = self.observations, self.censored
        means, spreads = self.own(means), self.own(spreads)
        if self.family.gaussian:
            errors, own, before = self._standardised(means, spreads, scale)
            weights = np.sqrt(seen.count)
            if len(censored):
                beyond = seen.side[censored] * errors[censored]
                hazard = _normal_tail(beyond)[1]
                weights[censored] *= np.sqrt(
                    (hazard * (hazard + beyond)).clip(min=0)
                )  # of -log Φ, twice derived
            own, before = weights * own, weights[seen.linked] * before
        else:
            own, before = np.sqrt(seen.count / self.family.variance(means, spreads)) / scale, means[:0]
            own[censored] = self.roots(means, spreads, scale)[1][censored]
        return np.nan_to_num(self._chained(own, before, slopes), posinf=0, neginf=0)

    def centres(self, means: Array, spreads: Array) -> Array:
        """In a gaussian family, the expectations of the observations' values."""
        if not self.family.logarithmic:
            return means
        # A model that has decayed to 0, or by rounding below, is at one with a value below the limit.
        means = np.where(self.observations.side < 0, np.maximum(means, TINY), means)
        return np.log(means) - (spreads**2 if self.stated else self._pooled_variance) / 2

    def _standardised(self, means: Array, spreads: Array, scale: float) -> tuple[Array, Array, Array]:
        """The independent standardised residuals, with slopes as ``roots`` gives them."""
        seen = self.observations
        errors = (self.centres(means, spreads) - seen.value) / (scale * spreads)
        own = 1 / (scale * spreads * (means if self.family.logarithmic else np.ones_like(means)))
        rest = np.sqrt(1 - seen.correlation**2)
        before = -seen.correlation / rest * own[..., seen.previous]
        errors[..., seen.linked] = (
            errors[..., seen.linked] - seen.correlation * errors[..., seen.previous]
        ) / rest
        own[..., seen.linked] /= rest
        return errors, own, before

    def _deviance_roots(self, means: Array, spreads: Array) -> tuple[Array, Array]:
        seen, censored = self.observations, self.censored
        roots = np.sign(means - seen.value) * np.sqrt(
            seen.count * self.family.deviance(seen.value, means, spreads)
        )
        information = seen.count / self.family.variance(means, spreads)
        slopes = np.where(roots == 0, np.sqrt(information), information * (means - seen.value) / roots)
        if len(censored):
            chance, slope = self.family.tail(
                seen.value[censored], means[..., censored], spreads[censored], seen.side[censored] < 0
            )
            chance = np.maximum(chance, TINY)
            roots[..., censored], slopes[..., censored] = self._censored_roots(np.log(chance), slope / chance)
        return roots, slopes

    def _censored_roots(self, log_chance: Array, log_slope: Array) -> tuple[Array, Array]:
        """The roots and their slopes, from the logarithm of each chance and its slope."""
        count, side = self.observations.count[self.censored], self.observations.side[self.censored]
        roots = -side * np.sqrt(-2 * count * log_chance)
        return roots, np.where(roots == 0, 0, -count * log_slope / roots)

    def _chained(self, own: Array, before: Array, slopes: Array) -> Array:
        seen = self.observations
        slopes = slopes[..., seen.point, seen.response, :]
        jacobian = np.where(np.isfinite(own), own, 0)[..., None] * slopes
        jacobian[..., seen.linked, :] += before[..., None] * slopes[..., seen.previous, :]
        return jacobian


def _normal_tail(x: Array) -> tuple[Array, Array]:
    """log Φ(x), and its slope φ(x) / Φ(x)."""
    from scipy.special import erfcx, log_ndtr

    return log_ndtr(x), math.sqrt(2 / math.pi) / erfcx(-x / math.sqrt(2))
