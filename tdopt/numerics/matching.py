"""Recognising a rival that reproduces its reference, so that no design can separate the two."""

from collections.abc import Callable

import numpy as np

from tdopt.numerics.criterion import Criterion
from tdopt.numerics.fits import Fit
from tdopt.numerics.preparing import FIRST_ACCURACY, response_spreads
from tdopt.numerics.rivalry import Rivalry
from tdopt.problem.checks import Array


def noise_floors(criterion: Criterion) -> Array:
    """For each comparison, the value below which the two models count as the same."""
    return _blur(criterion, lambda rivalry, targets: _resolution(criterion, rivalry, targets))


def rounding_floors(criterion: Criterion) -> Array:
    """For each comparison, the value that the models' own rounding can produce."""
    return _blur(criterion, lambda rivalry, targets: rivalry.precision * np.abs(targets))


def _blur(criterion: Criterion, error: Callable[[Rivalry, Array], Array]) -> Array:
    points, floors = criterion.region.sample(32), np.zeros(len(criterion.problem.comparisons))
    for rivalry in criterion.rivalries:
        rows = np.flatnonzero(rivalry.prior_row == 0)
        targets = rivalry.targets(points)[rows]
        inward = np.where(targets > targets.mean(axis=1, keepdims=True), -1, 1)
        distances = rivalry.residuals.distances(points, targets, targets + inward * error(rivalry, targets))
        floors[rivalry.comparison[rows]] = np.nan_to_num(np.median(distances, axis=1), posinf=0)
    return floors


def matched(criterion: Criterion, fit: Fit, points: Array) -> Array:
    """For each comparison, whether its best fits agree with the reference at all ``points``."""
    agrees = np.ones(len(criterion.problem.comparisons), dtype=bool)
    for rivalry, branches in zip(criterion.rivalries, fit.branches, strict=True):
        targets = rivalry.targets(points)
        misses = np.abs(rivalry.means(points, branches.best().thetas)[0] - targets)
        differs = ~(misses <= _resolution(criterion, rivalry, targets)).all(axis=(1, 2))
        agrees[rivalry.comparison[differs]] = False
    return agrees


def _resolution(criterion: Criterion, rivalry: Rivalry, targets: Array) -> Array:
    meshed = rivalry.evaluator.mesh or any(each.evaluator.mesh for each in rivalry.references.values())
    share = 10 * FIRST_ACCURACY if meshed else 1e-9
    return share * response_spreads(criterion) + min(
        300 * rivalry.precision, 3e-8 + 3 * rivalry.precision
    ) * np.abs(targets).max(axis=1, keepdims=True)
