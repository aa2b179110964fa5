"""The residuals of whole runs."""

import numpy as np

from tdopt.criteria.residuals.correlation import Correlation
from tdopt.criteria.residuals.sample import SampleResiduals
from tdopt.evaluators.region.costs import Costs
from tdopt.evaluators.sampled import sample_columns
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem


class Residuals:
    """Maps points (n, column) and two models' means (..., n, measurement) to residuals (..., n, term).

    A point's squares sum to its distance, divided by its cost if the problem has one. The terms are those
    of its first sample, then of its second, each freed of its correlation with the sample before.
    """

    def __init__(self, problem: Problem) -> None:
        self._space, sampling, time = problem.space, problem.space.sampling, problem.noise.correlation_time
        self.of_sample = SampleResiduals(problem)
        self.correlation = Correlation(time, self.of_sample.links) if sampling and time else None
        self._costs = None if problem.cost is None else Costs(problem)
        self._count = sampling.count if sampling else 1
        self.size = self._count * self.of_sample.size
        #: Whether the residuals are affine in the rival's means.
        self.affine = self.of_sample.affine

    def __call__(self, points: Array, reference: Array, rival: Array) -> Array:
        if self._space.sampling is None:
            residuals = self.of_sample(points, reference, rival)
        else:
            residuals = self.of_sample(self._samples(points), self._split(reference), self._split(rival))
            if self.correlation:
                own, before = self.correlation.multipliers(self._gaps(points))
                residuals = own * residuals - before * _previous(residuals, -2)
            residuals = self._joined(residuals)
        return residuals if self._costs is None else residuals / np.sqrt(self._costs(points))[:, None]

    def distances(self, points: Array, reference: Array, rival: Array) -> Array:
        """The sums of squares (..., n), infinite where the rival has failed."""
        residuals = self(points, reference, rival)
        distances = np.einsum("...t,...t->...", residuals, residuals)
        distances[np.isnan(distances)] = np.inf
        return distances

    def spreads(self, points: Array, reference: Array) -> Array:
        """The sd or shape of each measurement."""
        return self._joined(self.of_sample.spreads(self._space.samples(points), self._split(reference)))

    def costs(self, points: Array) -> Array:
        """What each point costs: 1 if the problem states no cost."""
        return np.ones(len(points)) if self._costs is None else self._costs(points)

    def chain(
        self,
        points: Array,
        reference: Array,
        rival: Array,
        rival_slopes: Array,
        reference_slopes: Array | None = None,
        factors: tuple[int, ...] = (),
    ) -> tuple[Array, Array]:
        """The residuals and their slopes (..., n, term, column), from the slopes of the means.

        The rival's columns are ``factors``, then its parameters. The reference has the former only.
        """
        links = self._factor_slopes(factors) if factors and self.of_sample.scales is None else None
        if self._space.sampling is None:
            residuals, slopes = self.of_sample.chain(
                points, reference, rival, rival_slopes, reference_slopes, None if links is None else links[0]
            )
        else:
            residuals, slopes = self.of_sample.chain(
                self._samples(points),
                self._split(reference),
                self._split(rival),
                self._split_slopes(rival_slopes),
                None if reference_slopes is None else self._split_slopes(reference_slopes),
                links,
            )
            residuals, slopes = self._decorrelated(points, residuals, slopes, factors)
            residuals = self._joined(residuals)
            slopes = slopes.reshape(*slopes.shape[:-3], self.size, slopes.shape[-1])
        return self._per_cost(points, residuals, slopes, factors)

    def _decorrelated(
        self, points: Array, residuals: Array, slopes: Array, factors: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """Residuals (..., sample, term) less their share of the sample before, with their slopes."""
        if self.correlation is None:
            return residuals, slopes
        gaps, previous = self._gaps(points), _previous(residuals, -2)
        own, before = self.correlation.multipliers(gaps)
        slopes = own[..., None] * slopes - before[..., None] * _previous(slopes, -3)
        if factors and self._space.time_columns:
            own_slope, before_slope = self.correlation.slopes(gaps)
            times = 1.0 * np.equal.outer(self._space.time_columns, factors)
            widening = (times - _previous(times, 0))[:, None]  # of the gap before each sample, by factor
            slopes[..., : len(factors)] += (own_slope * residuals - before_slope * previous)[
                ..., None
            ] * widening
        return own * residuals - before * previous, slopes

    def _per_cost(
        self, points: Array, residuals: Array, slopes: Array, factors: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """r / √c, whose slope is r' / √c - (r / √c) c' / 2c."""
        if self._costs is None:
            return residuals, slopes
        costs, cost_slopes = self._costs.slopes(points)
        residuals, slopes = residuals / np.sqrt(costs)[:, None], slopes / np.sqrt(costs)[:, None, None]
        if factors:
            growth = cost_slopes[:, list(factors)] / (2 * costs[:, None])
            slopes[..., : len(factors)] -= residuals[..., None] * growth[:, None]
        return residuals, slopes

    def _factor_slopes(self, factors: tuple[int, ...]) -> Array:
        """The slopes of each sample's own factors by a point's ``factors`` (sample, own factor, factor)."""
        used, links = sample_columns(self._space, factors)
        slopes = np.zeros((self._count, self._space.sample_width, len(factors)))
        slopes[:, list(used)] = links
        return slopes

    def _samples(self, points: Array) -> Array:
        """The rows of the samples, unless the noise has no use for them."""
        return self._space.samples(points) if self.of_sample.scales is None else points

    def _gaps(self, points: Array) -> Array:
        return np.diff(self._space.times(points), axis=1, prepend=-np.inf)

    def _split(self, means: Array) -> Array:
        return means.reshape(*means.shape[:-1], self._count, means.shape[-1] // self._count)

    def _split_slopes(self, slopes: Array) -> Array:
        *others, measurements, columns = slopes.shape
        return slopes.reshape(*others, self._count, measurements // self._count, columns)

    def _joined(self, by_sample: Array) -> Array:
        return by_sample.reshape(*by_sample.shape[:-2], self._count * by_sample.shape[-1])


def _previous(by_sample: Array, axis: int) -> Array:
    """For each sample along ``axis``, the entries of the one before. The first gets zeros."""
    previous = np.roll(by_sample, 1, axis)
    np.moveaxis(previous, axis, 0)[0] = 0
    return previous
