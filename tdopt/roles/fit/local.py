"""One batch of fits from given starts, on any backend. This is what a worker runs."""

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.rival import Rival
from tdopt.roles.fit.batch import Batch, LeastSquares
from tdopt.roles.fit.named import NamedFits


def solve_batch(rival: Rival, batch: Batch) -> LocalFits:
    """The distinct local fits that the starts lead to."""
    fits = LeastSquares(rival, batch)
    found = LocalFits(batch.rows, batch.starts.clip(rival.low, rival.high), np.zeros(len(batch.rows)))
    if not len(rival.low):
        return fits.distinct(fits.scored(found), 1e-6, batch.warm)
    if batch.task.solver.name != "levenberg":
        return fits.distinct(NamedFits(rival, batch).one_by_one(found), 1e-6, batch.warm)
    tolerance = max(1e-12, 100 * rival.precision, batch.task.tolerance)
    if not (batch.warm.all() or rival.convex):
        # Most cold starts end in the same place, which is cheaper to see roughly.
        groups = None if batch.task.exhaustive else found.rows
        found = fits.together(found, max(tolerance, 1e-4), min(batch.task.patience, 50), 1e-3, groups)
        found = fits.distinct(found, 1e-3, batch.warm)
    found = fits.together(found, tolerance, batch.task.patience, 1e-8, None)
    return fits.distinct(found, 1e-6, None)
