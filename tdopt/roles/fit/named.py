"""Fits on a named solver: which starts it gets, and the check on its answers."""

from typing import Any

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.regression import ROUGHLY_SAME, SAME
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.roles.fit.batch import Batch, LeastSquares
from tdopt.roles.fit.routes import Routes
from tdopt.roles.selection import PROVISIONAL
from tdopt.solvers.tally import open_tally

#: The steps on arrays that show which basin a start lies in.
_SCREENING_STEPS = 40
#: A solver's tolerances are relative to the start's value. After a fall by this factor it starts again.
_STEEP_FALL = 100
_MOST_RESTARTS = 2
#: An answer counts as a failure if the check on arrays lowers its value by more than this share.
_SHORTFALL = 1e-6


class NamedFits:
    """A batch's fits on the solver that the profile names.

    An unfinished fit would overstate a design's value. So each answer is checked on arrays, and one that
    the solver failed on, stopped short of or had no time for is finished there.
    """

    def __init__(self, rival: Rival, batch: Batch) -> None:
        self._rival, self._batch, self._task = rival, batch, batch.task
        self._fits = LeastSquares(rival, batch)
        self._routes = Routes(rival, batch, self._fits)

    def solved(self, starts: LocalFits) -> LocalFits:
        """The distinct local fits that the starts lead to."""
        is_global = self._task.solver.backend.is_global
        found = self._globally(starts) if is_global else self._locally(self._fits.scored(starts))
        return self._fits.distinct(found, SAME, None)

    def _locally(self, starts: LocalFits) -> LocalFits:
        """Solve from the warm starts, and then from one start in each other basin that screening shows."""
        if not self._task.screening:
            return self._finished(starts, warm=False)
        is_direct = self._batch.warm | self._rival.convex
        known, failures = self._descended(starts.take(is_direct), warm=True)
        _report(failures)
        screened = self._screened(_joined(known, starts.take(~is_direct)))
        is_known = np.arange(len(known.rows) + len(screened.rows)) < len(known.rows)
        basins = self._fits.distinct(_joined(known, screened), ROUGHLY_SAME, is_known)
        is_new = ~np.isin(basins.values, known.values)
        return _joined(basins.take(~is_new), self._finished(basins.take(is_new), warm=True))

    def _globally(self, starts: LocalFits) -> LocalFits:
        """One solve for each row, with its best local fit as the incumbent."""
        task = self._task
        local = self._fits.local_fits(
            starts, self._batch.warm, task.tolerance, task.patience, task.exhaustive
        )
        best = local.best().take(local.best().values < np.inf)
        limits = {} if self._task.final else PROVISIONAL
        found, failures = self._improved(best.take(best.values > 0), True, limits)
        _report(failures)
        return _joined(local, self._polished(found.take(~np.isin(found.values, best.values))))

    def _screened(self, starts: LocalFits) -> LocalFits:
        """Each start moved on arrays just far enough to show its basin."""
        if self._rival.convex:
            return self._polished(starts)
        groups = None if self._task.exhaustive else starts.rows
        return self._fits.explored(starts, min(self._task.patience, _SCREENING_STEPS), groups)

    def _polished(self, fits: LocalFits) -> LocalFits:
        tolerance = max(1e-12, 100 * self._rival.precision, self._task.tolerance)
        return (
            self._fits.together(fits, tolerance, self._task.patience, 1e-8, None) if len(fits.rows) else fits
        )

    def _finished(self, starts: LocalFits, warm: bool) -> LocalFits:
        """The solver's fits from ``starts``, checked on arrays."""
        found, failures = self._descended(starts, warm)
        checked = self._polished(found)
        best = np.full(len(self._batch.targets), np.inf)
        np.minimum.at(best, found.rows, found.values)
        slack = max(_SHORTFALL, 10 * self._task.tolerance, 1000 * self._rival.precision)
        is_short = checked.values < (1 - slack) * best[found.rows] - self._batch.enough[found.rows]
        _report(
            {
                k: failure or ("it stopped short of a minimum" if is_short[k] else None)
                for k, failure in failures.items()
            }
        )
        return checked

    def _descended(self, starts: LocalFits, warm: bool) -> tuple[LocalFits, dict[int, str | None]]:
        """The solver's fits, and by the index of each start that it got, why it failed if it did."""
        thetas, values, failures = starts.thetas.copy(), starts.values.copy(), dict[int, str | None]()
        pending = values < np.inf
        for _ in range(1 + _MOST_RESTARTS):
            chosen = np.flatnonzero(pending & (values > self._batch.enough[starts.rows]))
            if not len(chosen):
                break
            before = LocalFits(starts.rows, thetas, values).take(chosen)
            found, reasons = self._improved(before, warm, {})
            failures |= {int(chosen[k]): reason for k, reason in reasons.items()}
            thetas[chosen], values[chosen], pending[:] = found.thetas, found.values, False
            # A fall to rounding noise is an exact match, which leaves nothing to find.
            pending[chosen] = (1e-14 * before.values < found.values) & (
                _STEEP_FALL * found.values < before.values
            )
        return LocalFits(starts.rows, thetas, values), failures

    def _improved(
        self, starts: LocalFits, warm: bool, limits: dict[str, Any]
    ) -> tuple[LocalFits, dict[int, str | None]]:
        """One solve from each start. A start stays where the solver's answer is no better."""
        if not len(starts.rows):
            return starts, {}
        thetas, failures = self._routes.solve(starts, warm, **limits)
        values = self._fits.scored(LocalFits(starts.rows, thetas, starts.values)).values
        better = values < starts.values
        thetas = np.where(better[:, None], thetas, starts.thetas)
        return LocalFits(starts.rows, thetas, np.where(better, values, starts.values)), dict(
            enumerate(failures)
        )


def _report(failures: dict[int, str | None]) -> None:
    for failure in failures.values():
        open_tally().note(failure)


def _joined(first: LocalFits, second: LocalFits) -> LocalFits:
    parts: list[Array] = [
        np.concatenate([getattr(first, n), getattr(second, n)]) for n in ("rows", "thetas", "values")
    ]
    return LocalFits(*parts)
