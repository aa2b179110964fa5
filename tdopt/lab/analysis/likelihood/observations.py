"""Measurements as the terms of a likelihood, in flat arrays."""

from dataclasses import dataclass

import numpy as np

from tdopt.lab.analysis.data import Data
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES
from tdopt.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Observations:
    """Each entry stands for ``count`` measurements of one ``response`` at one ``point``.

    ``value`` is their mean and ``scatter`` their sum of squares about it, on the scale of the noise family.
    Where ``side`` is not 0 they are censored, and ``value`` is their limit. ``row`` is the first of their
    rows in the data. Entries of one response and one group of replicates share a ``cell``.

    The errors of the entries ``linked`` have the ``correlation`` with those of the entries ``previous``,
    the last measured samples before them in their runs.
    """

    point: Array
    response: Array
    row: Array
    cell: Array
    count: Array
    value: Array
    scatter: Array
    side: Array
    linked: Array
    previous: Array
    correlation: Array

    def cell_sums(self, entries: Array) -> Array:
        """The sum over each cell."""
        return np.bincount(self.cell, entries)

    def cell_means(self, entries: Array, weights: Array | float = 1.0) -> Array:
        """For each entry, the mean over its cell's measurements."""
        weights = weights * self.count
        return (self.cell_sums(weights * entries) / self.cell_sums(weights))[self.cell]


def observe(problem: Problem, data: Data, singly: bool = False) -> Observations:
    """The terms of the likelihood, or else each measurement ``singly``, as if it were independent.

    Independent measurements at one point enter only by their mean, so they make one entry.
    """
    rows, response = np.nonzero(~np.isnan(data.values))
    point, side = data.setting[rows], data.censored[rows, response]
    value = FAMILIES[problem.noise.family].transformed(data.values[rows, response])
    is_correlated = problem.noise.correlation_time is not None and problem.space.sampling is not None
    width = data.values.shape[1]
    if singly or is_correlated:
        firsts = entry = np.arange(len(rows))
    else:
        kinds = (
            np.unique(np.where(side == 0, 0, value), return_inverse=True)[1] * 3 + side + 1
            if side.any()
            else 0
        )
        keys = (kinds * len(data.points) + point) * width + response
        _, firsts, entry = np.unique(keys, return_index=True, return_inverse=True)
    count = np.bincount(entry)
    mean = np.where(side[firsts] == 0, np.bincount(entry, value) / count, value[firsts])
    scatter = np.bincount(entry, (value - mean[entry]) ** 2)
    cell = np.unique(data.group[point[firsts]] * width + response[firsts], return_inverse=True)[1]
    none = np.zeros(0, dtype=int)
    links = (
        _links(problem, data, rows, response, side) if is_correlated and not singly else (none, none, none)
    )
    return Observations(
        point[firsts], response[firsts], rows[firsts], cell, count, mean, scatter, side[firsts], *links
    )


def _links(
    problem: Problem, data: Data, rows: Array, response: Array, side: Array
) -> tuple[Array, Array, Array]:
    """Each measurement that follows another of its run and response, that other one, and their correlation.

    Errors with the correlation exp(-|Δt|/τ) are a Markov process: given the last one that is known, earlier
    ones tell nothing more. So a lost sample only widens a gap. A censored one is not known, and is skipped.
    """
    space = problem.space
    assert space.sampling is not None and problem.noise.correlation_time is not None
    times = data.points[data.setting[rows], space.per_sample.names.index(space.sampling.name)]
    series = data.run[rows] * data.values.shape[1] + response
    order = np.lexsort((times, series))
    known = np.maximum.accumulate(np.where(side[order] == 0, np.arange(len(order)), -1))[:-1]
    follows = (known >= 0) & (series[order[1:]] == series[order[known]])
    linked, previous = order[1:][follows], order[known[follows]]
    return linked, previous, np.exp(-(times[linked] - times[previous]) / problem.noise.correlation_time)
