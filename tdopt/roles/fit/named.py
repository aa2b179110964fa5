"""Fits on a named solver: which starts it gets, and the check on its answers."""

from typing import Any

import numpy as np

from tdopt.criteria.fits import LocalFits, pooled
from tdopt.criteria.regression import ROUGHLY_SAME, SAME
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.roles.fit.batch import Batch, LeastSquares
from tdopt.roles.fit.routes import Routes
from tdopt.roles.selection import PROVISIONAL
from tdopt.solvers.tally import STOPPED_SHORT, open_tally

#: Of the time that is left, the solver gets this share. The rest is for finishing on arrays.
_SOLVERS_SHARE = 0.8
#: The steps on arrays that show which basin a start lies in.
_SCREENING_STEPS = 40
#: A solver's tolerances are relative to the start's value. After a fall by this factor it starts again.
_STEEP_FALL = 100
_MOST_RESTARTS = 2
#: A fall by this factor ends in rounding noise, which leaves nothing to find.
_EXACT_MATCH = 1e14
#: An answer counts as a failure if the check on arrays lowers its value by more than this share.
_SHORTFALL = 1e-6

#: By the index of each start that the solver was given, why it failed there if it did.
Failures = dict[int, str | None]


class NamedFits:
    """A batch's fits on the solver that the profile names.

    An unfinished fit would overstate a design's value. So each answer is checked on arrays, and one that
    the solver failed on, stopped short of or had no time for is finished there.
    """

    def __init__(self, rival: Rival, batch: Batch) -> None:
        self._rival, self._batch, self._task = rival, batch, batch.task
        self._fits = LeastSquares(rival, batch)
        self._fits.allow(batch.task.seconds)
        self._routes = Routes(rival, batch, self._fits, _SOLVERS_SHARE * batch.task.seconds)

    def solved(self, starts: LocalFits) -> LocalFits:
        """The distinct local fits that the starts lead to."""
        is_global = self._task.solver.backend.is_global
        found = self._globally(starts) if is_global else self._locally(self._fits.scored(starts))
        return self._fits.distinct(found, SAME, None)

    def _locally(self, starts: LocalFits) -> LocalFits:
        """Solve from the warm starts, and then from one start in each other basin that screening shows."""
        if not self._task.screening:
            return self._finished(starts, warm=False)
        is_first = self._batch.warm | self._rival.convex
        known, failures = self._descended(starts.take(is_first), warm=True)
        # The solver's own fits are screened too, which checks them and draws in the starts of their basins.
        screened = self._screened(_joined(known, starts.take(~is_first)))
        self._report(known, screened.values[: len(known.rows)], failures)
        both = _joined(known, screened)
        basins = self._fits.distinct(both, ROUGHLY_SAME, np.arange(len(both.rows)) < len(known.rows))
        is_new = ~np.isin(basins.values, known.values)
        return _joined(basins.take(~is_new), self._finished(basins.take(is_new), warm=True))

    def _globally(self, starts: LocalFits) -> LocalFits:
        """One solve for each row, with its best local fit as the incumbent, unless that is negligible."""
        task = self._task
        local = self._fits.local_fits(
            starts, self._batch.warm, task.tolerance, task.patience, task.exhaustive
        )
        best = local.take(
            local.leading & (local.values > self._batch.enough[local.rows]) & (local.values < np.inf)
        )
        found, failures = self._improved(best, True, {} if task.final else PROVISIONAL)
        for failure in failures:
            open_tally().note(failure)
        return _joined(local, self._polished(found.take(found.values < best.values)))

    def _screened(self, starts: LocalFits) -> LocalFits:
        """Each start moved on arrays just far enough to show its basin."""
        if self._rival.convex:
            return self._polished(starts)
        groups = None if self._task.exhaustive else starts.rows
        return self._fits.explored(starts, min(self._task.patience, _SCREENING_STEPS), groups)

    def _polished(self, fits: LocalFits) -> LocalFits:
        """The fits taken to their minima on arrays, which costs two evaluations if they are there already."""
        if not len(fits.rows):
            return fits
        tolerance = max(1e-12, 100 * self._rival.precision, self._task.tolerance)
        return self._fits.together(fits, tolerance, self._task.patience, 1e-8, None)

    def _finished(self, starts: LocalFits, warm: bool) -> LocalFits:
        """The solver's fits from ``starts``, checked on arrays."""
        found, failures = self._descended(starts, warm)
        checked = self._polished(found)
        self._report(found, checked.values, failures)
        return checked

    def _descended(self, starts: LocalFits, warm: bool) -> tuple[LocalFits, Failures]:
        """The solver's fits. A start whose value is negligible or not finite stays as it is."""
        thetas, values, failures = starts.thetas.copy(), starts.values.copy(), Failures()
        chosen = np.flatnonzero(values < np.inf)
        for _ in range(1 + _MOST_RESTARTS):
            chosen = chosen[values[chosen] > self._batch.enough[starts.rows[chosen]]]
            before = LocalFits(starts.rows, thetas, values).take(chosen)
            found, reasons = self._improved(before, warm, {})
            failures.update(zip(chosen.tolist(), reasons, strict=False))
            thetas[chosen], values[chosen] = found.thetas, found.values
            fall = before.values / found.values
            chosen = chosen[(fall > _STEEP_FALL) & (fall < _EXACT_MATCH)]
        return LocalFits(starts.rows, thetas, values), failures

    def _improved(
        self, starts: LocalFits, warm: bool, limits: dict[str, Any]
    ) -> tuple[LocalFits, list[str | None]]:
        """One solve from each start. A start stays where the solver's answer is no better."""
        if not len(starts.rows):
            return starts, []
        thetas, failures = self._routes.solve(starts, warm, **limits)
        values = self._fits.scored(LocalFits(starts.rows, thetas, starts.values)).values
        better = values < starts.values
        thetas = np.where(better[:, None], thetas, starts.thetas)
        return LocalFits(starts.rows, thetas, np.where(better, values, starts.values)), failures

    def _report(self, found: LocalFits, checked: Array, failures: Failures) -> None:
        """Count the solves. One has stopped short if its ``checked`` value beats the best of its row."""
        best = np.full(len(self._batch.targets), np.inf)
        np.minimum.at(best, found.rows, found.values)
        slack = max(_SHORTFALL, 10 * self._task.tolerance, 1000 * self._rival.precision)
        is_short = checked < (1 - slack) * best[found.rows] - self._batch.enough[found.rows]
        is_short &= found.values > self._noise(found.rows)
        for k, failure in failures.items():
            open_tally().note(failure or (STOPPED_SHORT if is_short[k] else None))

    def _noise(self, rows: Array) -> Array:
        """Values below which the rival matches its targets, so that a further fall means nothing."""
        sizes = self._fits.misses(self._batch.targets, (1 + _SHORTFALL) * self._batch.targets)
        return np.nan_to_num((sizes**2).sum(axis=1))[rows]


def _joined(first: LocalFits, second: LocalFits) -> LocalFits:
    return LocalFits(*pooled([first, second]), np.concatenate([first.values, second.values]))
