"""The lack-of-fit test that a design allows: its degrees of freedom, and its power."""

from dataclasses import dataclass

import numpy as np

from tdopt.numerics.criterion import Criterion
from tdopt.numerics.fits import Fit
from tdopt.numerics.rivalry import BATCH, Rivalry
from tdopt.numerics.tails import critical_value, noncentral_tail
from tdopt.problem.checks import Array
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
    criterion: Criterion, fit: Fit, points: Array | None = None, measured: Array | None = None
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
    for rivalry, branches in zip(criterion.rivalries, fit.branches, strict=True):
        best = branches.best()
        freedom = measured.sum() - _ranks(rivalry, points, measured, best.thetas)
        noncentrality = best.values * (2 if problem.criterion == "KL" else 1)
        for index in rivalry.references:
            rows = rivalry.comparison == index
            tests[index] = LackOfFit(rivalry.shares[rows], freedom[rows], noncentrality[rows])
    return [tests[index] for index in sorted(tests)]


def on_bounds(thetas: Array, low: Array, high: Array) -> Array:
    """Whether each parameter sits on one of its bounds."""
    return np.isclose(thetas, low, rtol=1e-10, atol=0) | np.isclose(thetas, high, rtol=1e-10, atol=0)


def comparable_slopes(means: Array, slopes: Array, widths: Array, precision: float) -> Array:
    """Slopes (..., point, response, parameter) as matrices whose rank does not depend on any unit."""
    sizes = np.nan_to_num(np.abs(means), posinf=0).max(axis=-2, keepdims=True)
    relative = np.nan_to_num(slopes, posinf=0, neginf=0) * widths / np.where(sizes > 0, sizes, 1)[..., None]
    flat = relative.reshape(*means.shape[:-2], means.shape[-2] * means.shape[-1], len(widths))
    norms = np.abs(flat).max(axis=-2, keepdims=True)
    return flat / np.where(norms > 100 * precision, norms, np.inf)


def rank(matrices: Array, precision: float) -> Array:
    """The rank of ``comparable_slopes`` of a model with this ``precision``."""
    if not matrices.shape[-1]:
        return np.zeros(matrices.shape[:-2], dtype=int)
    singular = np.linalg.svd(matrices, compute_uv=False)
    return (singular > max(1e-9, 10 * precision ** (2 / 3)) * singular[..., :1]).sum(axis=-1)


def _ranks(rivalry: Rivalry, points: Array, measured: Array, thetas: Array) -> Array:
    """How many of the measured means each fit can match: a parameter on a bound matches none."""
    columns = tuple(range(points.shape[1], points.shape[1] + len(rivalry.low)))
    precision, ranks = rivalry.evaluator.precision, []
    for some in np.array_split(thetas, min(len(thetas), 1 + len(thetas) * measured.size // BATCH)):
        with np.errstate(all="ignore"):
            means, slopes = rivalry.means(points, some, columns)
            counts = measured[..., None] & ~on_bounds(some, rivalry.low, rivalry.high)[:, None, None]
            matrices = comparable_slopes(means, slopes * counts, rivalry.high - rivalry.low, precision)
        ranks.append(rank(matrices, precision))
    return np.concatenate(ranks)
