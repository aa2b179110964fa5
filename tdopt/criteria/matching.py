"""Recognising a rival that reproduces its reference, so that no design can separate the two."""

from collections.abc import Callable

import numpy as np

from tdopt.criteria.accuracy import FIRST_ACCURACY, response_spreads
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array


def noise_floors(criterion: Criterion) -> Array:
    """For each comparison, the value below which the two models count as the same."""
    return _blur(criterion, lambda rival, targets: _resolution(criterion, rival, targets))


def rounding_floors(criterion: Criterion) -> Array:
    """For each comparison, the value that the models' own rounding can produce."""
    return _blur(criterion, lambda rival, targets: rival.precision * np.abs(targets))


def _blur(criterion: Criterion, error: Callable[[Rival, Array], Array]) -> Array:
    points, floors = criterion.region.sample(32), np.zeros(len(criterion.problem.comparisons))
    for rival in criterion.rivals:
        rows = np.flatnonzero(rival.prior_row == 0)
        targets = rival.targets(points)[rows]
        inward = np.where(targets > targets.mean(axis=1, keepdims=True), -1, 1)
        distances = rival.residuals.distances(points, targets, targets + inward * error(rival, targets))
        floors[rival.comparison[rows]] = np.nan_to_num(np.median(distances, axis=1), posinf=0)
    return floors


def matched(criterion: Criterion, fit: FittedDesign, points: Array) -> Array:
    """For each comparison, whether its best fits agree with the reference at all ``points``."""
    agrees = np.ones(len(criterion.problem.comparisons), dtype=bool)
    for rival, local_fits in zip(criterion.rivals, fit.local_fits, strict=True):
        targets = rival.targets(points)
        misses = np.abs(rival.means(points, local_fits.best().thetas)[0] - targets)
        differs = ~(misses <= _resolution(criterion, rival, targets)).all(axis=(1, 2))
        agrees[rival.comparison[differs]] = False
    return agrees


def _resolution(criterion: Criterion, rival: Rival, targets: Array) -> Array:
    """How far two means may differ and be the same: a share of their spread, and the noise in their size."""
    meshed = rival.evaluator.mesh or any(each.evaluator.mesh for each in rival.references.values())
    share = 10 * FIRST_ACCURACY if meshed else 1e-9
    return share * response_spreads(criterion) + min(
        300 * rival.precision, 3e-8 + 3 * rival.precision
    ) * np.abs(targets).max(axis=1, keepdims=True)
