"""Random measurements about known means, under a problem's noise."""

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.residuals import Residuals
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES
from tdopt.problem.problem import Problem


class Scatter:
    """Draws measurements at ``rows`` (sample, factor of one sample) about ``means`` (sample, response).

    ``runs`` tells the run of each row. Values below the noise's limit are left as they are drawn.
    """

    def __init__(self, problem: Problem, rows: Array, runs: Array, means: Array) -> None:
        self._family, self._means = FAMILIES[problem.noise.family], means
        self._spreads = Residuals(problem.per_sample).spreads(rows, means)
        self._check(problem, rows)
        # For the second sample of each run, then the third, …: the rows, those before, and the correlations.
        self._links: list[tuple[Array, Array, Array]] = []
        if problem.noise.correlation_time is not None and problem.space.sampling:
            times = rows[:, problem.space.per_sample.names.index(problem.space.sampling.name)]
            order = np.lexsort((times, runs))
            places = np.arange(len(order)) - np.searchsorted(runs[order], runs[order])
            for place in range(1, places.max() + 1):
                later = np.flatnonzero(places == place)
                own, before = order[later], order[later - 1]
                correlations = np.exp((times[before] - times[own]) / problem.noise.correlation_time)
                self._links.append((own, before, correlations[:, None]))

    def draw(self, random: np.random.Generator) -> Array:
        """One measurement for each mean.

        Errors with the correlation exp(-|Δt|/τ) are a Markov chain: with ρ that of two neighbours, the later
        one is ρ times the earlier one, plus √(1 - ρ²) times a fresh standard normal.
        """
        normals = random.standard_normal(self._means.shape) if self._links else None
        for own, before, correlations in self._links:
            assert normals is not None
            normals[own] = correlations * normals[before] + np.sqrt(1 - correlations**2) * normals[own]
        return self._family.draw(random, self._means, self._spreads, normals)

    def _check(self, problem: Problem, rows: Array) -> None:
        family, means, spreads = self._family, self._means, self._spreads
        inside = (family.low < means) & (means < family.high)
        inside |= family.closed & ((means == family.low) | (means == family.high))
        # An sd of 0, as proportional noise has where the mean is 0, gives the mean itself.
        usable = np.isfinite(spreads) & ((spreads > 0) | ((spreads == 0) & family.gaussian))
        for row, column in np.argwhere(~(inside & usable))[:1]:
            where = describe(problem.space.per_sample.point(rows[row]))
            what, value = (family.spread, spreads) if inside[row, column] else ("mean", means)
            raise problem.error(
                f"{problem.noise.family} noise cannot be drawn for '{problem.responses[column]}' at {where}, "
                f"where its {what} is {value[row, column]:.6g}.",
                "noise",
            )
