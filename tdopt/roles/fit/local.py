"""One batch of fits from given starts, on any backend. This is what a worker runs."""

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.regression import SAME
from tdopt.criteria.rival import Rival
from tdopt.roles.fit.batch import Batch, LeastSquares
from tdopt.roles.fit.named import NamedFits


def solve_batch(rival: Rival, batch: Batch) -> LocalFits:
    """The distinct local fits that the starts lead to."""
    fits, task = LeastSquares(rival, batch), batch.task
    starts = LocalFits(batch.rows, batch.starts.clip(rival.low, rival.high), np.zeros(len(batch.rows)))
    if not len(rival.low):
        return fits.distinct(fits.scored(starts), SAME, batch.warm)
    if not task.solver.backend.batched:
        return NamedFits(rival, batch).solved(starts)
    fits.allow(task.seconds)
    return fits.local_fits(starts, batch.warm, task.tolerance, task.patience, task.exhaustive)
