"""The lack-of-fit test that a design allows: its degrees of freedom, and its power."""

from dataclasses import dataclass

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign
from tdopt.criteria.rival import BATCH, Rival
from tdopt.numerics.arrays import Array, comparable_slopes, on_bounds, rank
from tdopt.numerics.distributions import critical_value, noncentral_tail
from tdopt.problem.noise import FAMILIES, Noise

LEVEL = 0.05
MOST_RUNS = 10**15


@dataclass(frozen=True, eq=False)
class LackOfFit:
    """The test of one rival, when one reference is true. Each array has an entry per row of its prior."""

    shares: Array
    freedom: Array
    noncentrality: Array  # of a single run

    def powers(self, runs: Array, level: float) -> Array:
        """The chances of rejecting the rival. Without degrees of freedom there is no test, and no chance."""
        total = np.zeros(len(runs))
        for freedom in set(self.freedom.tolist()) - {0}:
            rows, critical = self.freedom == freedom, critical_value(level, freedom)
            tails = noncentral_tail(critical, freedom, np.outer(runs, self.noncentrality[rows]))
            total += tails @ self.shares[rows]
        return total.clip(max=1)

    def power(self, runs: float, level: float) -> float:
        """The same for one number of runs."""
        return float(self.powers(np.array([runs], dtype=float), level)[0])

    def runs(self, power: float, level: float) -> int | None:
        """The fewest runs that reach ``power`` in the design's proportions, if any number does."""
        low, high = 0, 1
        while self.power(high, level) < power:
            low, high = high, 16 * high
            if low > MOST_RUNS:
                return None
        while high - low > 1 + high // 10**7:
            middle = (low + high) // 2
            low, high = (middle, high) if self.power(middle, level) < power else (low, middle)
        return high

    @property
    def usual_freedom(self) -> int:
        """The degrees of freedom on which the prior puts most weight."""
        return int(np.bincount(self.freedom, self.shares).argmax())


def noise_is_stated(noise: Noise) -> bool:
    """Whether the size of the noise is known, as opposed to the default sd of 1."""
    return FAMILIES[noise.family].spread != "sd" or noise.sd is not None


def lack_of_fit_tests(
    criterion: Criterion, fit: FittedDesign, points: Array | None = None, measured: Array | None = None
) -> list[LackOfFit]:
    """The test for each comparison.

    ``points`` are the design's distinct settings, and ``measured`` marks the responses taken at each.
    """
    problem = criterion.problem
    if points is None:
        points = np.unique(fit.points[fit.weights > 0], axis=0)
    if measured is None:
        measured = np.ones((len(points), len(problem.responses)), dtype=bool)
    tests = {}
    for rival, local_fits in zip(criterion.rivals, fit.local_fits, strict=True):
        best = local_fits.best()
        freedom = measured.sum() - _ranks(rival, points, measured, best.thetas)
        noncentrality = best.values * (2 if problem.criterion == "KL" else 1)
        for index in rival.references:
            rows = rival.comparison == index
            tests[index] = LackOfFit(rival.shares[rows], freedom[rows], noncentrality[rows])
    return [tests[index] for index in sorted(tests)]


def _ranks(rival: Rival, points: Array, measured: Array, thetas: Array) -> Array:
    """How many of the measured means each fit can match: a parameter on a bound matches none."""
    columns = tuple(range(points.shape[1], points.shape[1] + len(rival.low)))
    precision, ranks = rival.evaluator.precision, []
    for some in np.array_split(thetas, min(len(thetas), 1 + len(thetas) * measured.size // BATCH)):
        with np.errstate(all="ignore"):
            means, slopes = rival.means(points, some, columns)
            counts = measured[..., None] & ~on_bounds(some, rival.low, rival.high)[:, None, None]
            matrices = comparable_slopes(means, slopes * counts, rival.high - rival.low, precision)
        ranks.append(rank(matrices, precision))
    return np.concatenate(ranks)
