"""Measurements of a design that need a word: those below the limit of detection, or just before a dose."""

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.discrimination import Criterion
from tdopt.numerics.arrays import Array

#: A mean jumps at a dose if it changes by this share of the run's largest, in next to no time.
_JUMP = 1e-5


def below_limit(criterion: Criterion, points: Array) -> list[str]:
    """A warning for each response whose mean lies below ``noise.limit`` at some of the ``points``.

    The means are those of each reference. With a prior, it warns where half of the prior's weight does.
    """
    problem, warnings = criterion.problem, list[str]()
    if problem.noise.limit is None or not len(points):
        return warnings
    samples = problem.space.samples(points).reshape(-1, problem.space.sample_width)
    for reference in criterion.references.values():
        means = reference.means(points).reshape(len(reference.shares), len(samples), -1)
        for index, response in enumerate(problem.responses):
            limit = problem.noise.limit_of(response)
            medians = _weighted_medians(means[..., index], reference.shares)
            if limit is None or not (medians < limit).any():
                continue
            lowest, others = medians.argmin(), int((medians < limit).sum()) - 1
            place = describe(problem.space.per_sample.point(samples[lowest]))
            also = f" It does so at {others:,} more of the {len(samples):,} measurements." if others else ""
            warnings.append(
                f"Model '{reference.name}' expects {response} = {medians[lowest]:.3g} at {place}, below the "
                f"limit of {limit:g}.{also} The design counts on values that cannot be measured: narrow the "
                "factors to avoid them."
            )
    return warnings


def before_jumps(criterion: Criterion, points: Array) -> list[str]:
    """A warning for each sample at the last moment before a dose, which prints as the time of the dose."""
    space, warnings = criterion.problem.space, []
    for column, segments in criterion.region.segments.items():
        later = points.copy()
        later[:, column] = segments.across(points[:, column])
        for k in np.flatnonzero(later[:, column] > points[:, column]):
            pair = np.array([points[k], later[k]])
            means = [each.means(pair) for each in criterion.references.values()]
            if any(np.abs(np.diff(m, axis=1)).max() > _JUMP * np.abs(m).max() for m in means):
                place = describe({space.origins[space.names[column]]: later[k, column]})
                warnings.append(f"Take the sample at {place} just before the dose or switch at that time.")
    return list(dict.fromkeys(warnings))


def _weighted_medians(values: Array, shares: Array) -> Array:
    """For each column, the lowest value that has half of the rows' shares at or below it."""
    order = np.argsort(values, axis=0)
    middle = (np.cumsum(shares[order], axis=0) >= shares.sum() / 2).argmax(axis=0)
    return np.take_along_axis(values, order, axis=0)[middle, np.arange(values.shape[1])]
