"""The count of a role's solves, and of the time spent inside its solver.

Adapters report to whichever tally is open in their thread, so that nothing between a role and its solver
has to pass one along.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import perf_counter
from typing import Any, TypeVar

from tdopt.errors import SolverError

Result = TypeVar("Result")

#: The failure of a solver that works, but ends too early.
STOPPED_SHORT = "it stopped short of a minimum"


@dataclass
class Tally:
    """``solving`` is the seconds inside the solver. The rest of a role's time goes into building.

    Of the ``failures``, the ``shortfalls`` gave a point, which was not good enough.
    """

    solving: float = 0.0
    solves: int = 0
    failures: int = 0
    shortfalls: int = 0
    last_failure: str = ""

    def note(self, failure: str | None) -> None:
        """Count a solve, which has failed if there is a ``failure`` to tell."""
        self.solves += 1
        if failure is not None:
            self.failures, self.last_failure = self.failures + 1, failure
            self.shortfalls += failure == STOPPED_SHORT

    def check(self, name: str, role: str, calls: int) -> None:
        """Raise SolverError if the solver has never given a point. One call of its role may be bad luck."""
        if calls > 1 and self.failures - self.shortfalls == self.solves > 0:
            raise SolverError(f"{name} failed in every solve of the role '{role}': {self.last_failure}")

    def add(self, other: "Tally", at_once: int = 1) -> None:
        """Take in the tally of a worker, one of ``at_once`` that ran side by side."""
        self.solving += other.solving / at_once
        self.solves += other.solves
        self.failures += other.failures
        self.shortfalls += other.shortfalls
        self.last_failure = other.last_failure or self.last_failure


_OPEN: ContextVar[Tally | None] = ContextVar("tally", default=None)


def open_tally() -> Tally:
    """The tally that is open here, or one that nobody reads."""
    return _OPEN.get() or Tally()


@contextmanager
def tallying(tally: Tally) -> Iterator[Tally]:
    """Open ``tally`` for the solves inside."""
    token = _OPEN.set(tally)
    try:
        yield tally
    finally:
        _OPEN.reset(token)


def tallied(work: Callable[..., Result], *arguments: Any) -> tuple[Result, Tally]:
    """What ``work`` returns, with the tally of its solves. This brings a tally back from a worker."""
    with tallying(Tally()) as tally:
        return work(*arguments), tally


@contextmanager
def inside_solver() -> Iterator[None]:
    """Count the time inside as the solver's own."""
    began = perf_counter()
    try:
        yield
    finally:
        open_tally().solving += perf_counter() - began
