"""The lack-of-fit test that a design allows: its degrees of freedom, and its power.

If the reference is true, the rival's deviance is a noncentral chi-squared variable. For an experiment of
size N and value T, its noncentrality is N·T under criterion T and 2·N·T under KL. The *size* is the number
of runs or, where runs have a cost, the amount spent.
"""

import math
from dataclasses import dataclass

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign
from tdopt.criteria.rival import BATCH, Rival
from tdopt.numerics.arrays import Array, comparable_slopes, on_bounds, rank
from tdopt.numerics.distributions import critical_value, noncentral_tail
from tdopt.problem.noise import FAMILIES, Noise

LEVEL = 0.05
#: A power that has not been reached at this noncentrality of the best-separated row never will be.
_HIGHEST_NONCENTRALITY = 1e15
#: The relative accuracy of a size: enough to tell one run from the next in a plan of a million.
_ACCURACY = 1e-7


@dataclass(frozen=True, eq=False)
class LackOfFit:
    """The test of one rival, when one reference is true. Each array has an entry per row of its prior."""

    shares: Array
    freedom: Array
    noncentrality: Array  # of an experiment of size 1

    def powers(self, sizes: Array, level: float) -> Array:
        """The chances of rejecting the rival. Without degrees of freedom there is no test, and no chance."""
        total = np.zeros(len(sizes))
        for freedom in set(self.freedom.tolist()) - {0}:
            rows, critical = self.freedom == freedom, critical_value(level, freedom)
            tails = noncentral_tail(critical, freedom, np.outer(sizes, self.noncentrality[rows]))
            total += tails @ self.shares[rows]
        return total.clip(max=1)

    def power(self, size: float, level: float) -> float:
        """The same for one size."""
        return float(self.powers(np.array([size], dtype=float), level)[0])

    def size_for(self, power: float, level: float) -> float:
        """The least size that reaches ``power`` in the design's proportions. Infinite if none does."""
        largest = float(self.noncentrality.max())
        if not largest > 1 / np.finfo(float).max ** 0.5:
            return math.inf
        low, high = _ACCURACY / largest, _HIGHEST_NONCENTRALITY / largest
        if self.power(high, level) < power:
            return math.inf
        while high > low * (1 + _ACCURACY):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if self.power(middle, level) < power else (low, middle)
        return high

    @property
    def usual_freedom(self) -> int:
        """The degrees of freedom on which the prior puts most weight."""
        return int(np.bincount(self.freedom, self.shares).argmax())


def noise_is_stated(noise: Noise) -> bool:
    """Whether the size of the noise is known, as opposed to the default sd of 1."""
    return FAMILIES[noise.family].spread != "sd" or noise.sd is not None


def noncentrality_per_distance(criterion: Criterion) -> int:
    """A Kullback-Leibler distance is half a deviance. The distance of criterion T is a whole one."""
    return 2 if criterion.problem.criterion == "KL" else 1


def lack_of_fit_tests(criterion: Criterion, fit: FittedDesign, means: Array | None = None) -> list[LackOfFit]:
    """The test for each comparison.

    ``means`` (point, sample, response) marks the distinct means that the design measures. By default every
    response is measured in every sample, and samples with the same settings are replicates.
    """
    problem = criterion.problem
    if means is None:
        samples = problem.space.samples(fit.points)
        settings = np.unique(samples.reshape(-1, samples.shape[-1]), axis=0, return_inverse=True)[1]
        shape = (*samples.shape[:2], len(problem.responses))
        means = distinct_means(settings, np.broadcast_to(fit.weights[:, None, None] > 0, shape))
    used, tests = means.any(axis=(1, 2)), {}
    for rival, local_fits in zip(criterion.rivals, fit.local_fits, strict=True):
        best = local_fits.best()
        freedom = means.sum() - _ranks(rival, fit.points[used], means[used], best.thetas)
        noncentrality = best.values * noncentrality_per_distance(criterion)
        for index in rival.references:
            rows = rival.comparison == index
            tests[index] = LackOfFit(rival.shares[rows], freedom[rows], noncentrality[rows])
    return [tests[index] for index in sorted(tests)]


def distinct_means(settings: Array, measured: Array) -> Array:
    """``measured`` (..., response) without its replicates. ``settings`` numbers each sample's setting."""
    flat = measured.reshape(-1, measured.shape[-1])
    first = np.zeros(flat.shape, dtype=bool)
    for response, column in enumerate(flat.T):
        taken = np.flatnonzero(column)
        first[taken[np.unique(settings.ravel()[taken], return_index=True)[1]], response] = True
    return first.reshape(measured.shape)


def _ranks(rival: Rival, points: Array, means: Array, thetas: Array) -> Array:
    """How many of the marked ``means`` each fit can match: a parameter on a bound matches none."""
    columns = tuple(range(points.shape[1], points.shape[1] + len(rival.low)))
    precision, ranks = rival.evaluator.precision, []
    marked = means.reshape(-1, means.shape[-1])
    for some in np.array_split(thetas, min(len(thetas), 1 + len(thetas) * marked.size // BATCH)):
        with np.errstate(all="ignore"):
            values, slopes = rival.means(points, some, columns)
            values = values.reshape(len(some), *marked.shape)
            slopes = slopes.reshape(*values.shape, len(columns))
            counts = marked[..., None] & ~on_bounds(some, rival.low, rival.high)[:, None, None]
            matrices = comparable_slopes(values, slopes * counts, rival.high - rival.low, precision)
        ranks.append(rank(matrices, precision))
    return np.concatenate(ranks)
