"""The clock of a run, and the tally of its solves."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from tdopt.numerics.deadline import LimitReached
from tdopt.solvers.solver import Solver
from tdopt.solvers.tally import Tally, tallying


class Clock:
    """The time limit is enforced only while ``armed``, that is once there is a design to return."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._start, self._limit = perf_counter(), time_limit or math.inf
        self.armed = False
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
        return max(self.remaining, 0.01 if self.armed else 0.3)

    def check(self) -> None:
        """Stop the run if its time is up."""
        if self.armed and self.remaining <= 0:
            raise LimitReached("time_limit")

    @contextmanager
    def solving(self, role: str, solver: Solver) -> Iterator[None]:
        """Count what happens inside as one call of ``role``."""
        self.check()
        self.solvers[role] = solver
        self.calls[role] += 1
        began = perf_counter()
        try:
            with tallying(self.tallies[role]):
                yield
        finally:
            self.seconds[role] += perf_counter() - began
