"""The clock of a run, and the tally of its solves."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from tdopt.numerics.deadline import LimitReached, deadline
from tdopt.solvers.solver import Solver
from tdopt.solvers.tally import Tally, tallying

__all__ = ["Clock", "LimitReached"]

#: A run may overstay its limit by this share and these seconds: to fit a first design, or to check its last.
_GRACE_SHARE, _GRACE_SECONDS = 0.05, 0.8
#: What a solve gets once time is up, where its answer is still needed.
_LAST_SECONDS = 0.25


class Clock:
    """The time that a run has used and has left, and what each role has taken of it.

    The limit stops the run only within ``enforced``. Elsewhere, solves just end early with what they have.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        self._start, self._limit = perf_counter(), time_limit or math.inf
        self._stop = math.inf
        #: How long after the limit the run must have ended, whatever it is doing.
        self.grace = _GRACE_SHARE * self._limit + _GRACE_SECONDS
        self.solvers: dict[str, Solver] = {}
        self.calls: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.tallies: defaultdict[str, Tally] = defaultdict(Tally)

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def allowance(self) -> float:
        """The time limit for the next solve."""
        if self._stop < math.inf:
            return max(self._stop - self.elapsed, 0.01)
        return max(self.remaining, _LAST_SECONDS)

    @contextmanager
    def enforced(self, extra: float = 0.0) -> Iterator[None]:
        """Inside, ``LimitReached`` is raised once the limit is exceeded by ``extra`` seconds."""
        before, self._stop = self._stop, self._limit + extra
        try:
            with deadline(self.remaining + extra):
                yield
        finally:
            self._stop = before

    def check(self) -> None:
        """Stop the run if its time is up."""
        if self.elapsed >= self._stop:
            raise LimitReached("time_limit")

    @contextmanager
    def solving(self, role: str, solver: Solver) -> Iterator[None]:
        """Count what happens inside as one call of ``role`` to ``solver``, if there is time for it."""
        self.check()
        self.solvers[role] = solver
        with self.counting(role):
            yield
        if not solver.has_stand_in:
            self.tallies[role].check(solver.name, role, self.calls[role])

    @contextmanager
    def counting(self, role: str) -> Iterator[None]:
        """Count what happens inside as one call of ``role``."""
        self.calls[role] += 1
        began = perf_counter()
        try:
            with tallying(self.tallies[role]):
                yield
        finally:
            self.seconds[role] += perf_counter() - began
