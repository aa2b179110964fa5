"""The time limit of ``plan`` and ``evaluate``, and what they say of their progress."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tdopt.checks import positive
from tdopt.criteria.fits import FittedDesign
from tdopt.errors import InputError, TdoptError
from tdopt.numerics.deadline import LimitReached, deadline, time_left
from tdopt.problem.problem import Problem
from tdopt.results.findings import Status, Step
from tdopt.results.result import Result
from tdopt.roles.clock import Clock
from tdopt.solvers.profile import Profile
from tdopt.solving.baseline import Baseline

#: The shares of the time left that may go to the search for the optimal design, and to fitting it anew.
_FOR_THE_OPTIMUM, _FOR_ITS_FIT = 0.5, 0.1
#: Whatever still runs so many seconds after the limit is broken off.
_GRACE = 0.4


class OutOfTime(TdoptError):
    """The time limit came before there was any answer to give."""

    exit_code = 1


class _FitClock(Clock):
    """The clock of the global fits, whose limit moves on from one stage of the work to the next."""

    def end_at(self, seconds: float) -> None:
        self._limit = seconds


class Watch:
    """Counts the seconds from its making. ``stopped`` says whether any work has been cut short.

    After the share ``for_fits`` of the limit, a global fit settles for what it has found.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        tolerance: float | None = None,
        progress: Callable[[str], None] | None = None,
        for_fits: float = 0.9,
    ) -> None:
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function that takes a line of text, not {progress!r}.")
        self._stated = math.inf if time_limit is None else positive(time_limit, "time limit")
        #: The seconds that there are, which a caller's own deadline may have made fewer.
        self.limit = max(min(self._stated, time_left() - _GRACE), sys.float_info.min)
        self.say = progress or (lambda _: None)
        self.stopped, self._for_fits = False, for_fits
        self._clock, self._tolerance = _FitClock(), tolerance

    def is_past(self, share: float) -> bool:
        """Whether this ``share`` of the limit has gone. Ask only where the answer ends unfinished work."""
        is_late = self._clock.elapsed > share * self.limit
        self.stopped |= is_late
        return is_late

    @contextmanager
    def running(self) -> Iterator[None]:
        """Break off what is inside at the limit. That is an error unless ``optional`` takes it."""
        try:
            with deadline(self.limit + _GRACE):
                yield
        except LimitReached:
            raise OutOfTime(
                f"the time limit of {self._stated:g} s came before any design was fitted. Allow more time."
            ) from None

    @contextmanager
    def optional(self) -> Iterator[None]:
        """What is inside may be broken off: there is an answer without it."""
        try:
            yield
        except LimitReached:
            self.stopped = True

    def baseline(self, problem: Problem, optimum: Result | None, profile: str | Profile) -> Baseline:
        """The optimal design, found in a share of the time that is left unless it is given."""
        left = self.limit - self._clock.elapsed
        if left <= 0:
            raise LimitReached("time_limit")
        self.say("seeking the optimal design")
        self._clock.end_at(self._clock.elapsed + (_FOR_THE_OPTIMUM + _FOR_ITS_FIT) * left)
        baseline = Baseline(
            problem,
            optimum,
            profile,
            tolerance=self._tolerance,
            time_limit=_FOR_THE_OPTIMUM * left if left < math.inf else None,
            progress=lambda step: self.say(f"seeking the optimal design: {step_text(step)}"),
            clock=self._clock,
        )
        self._clock.end_at(self._for_fits * self.limit)
        return baseline

    def status(self, baseline: Baseline, fit: FittedDesign) -> Status:
        """The status of the search for the optimum, unless the work that gave ``fit`` fell short."""
        if self.stopped or (fit.doubts and self._clock.remaining <= 0):
            return "time_limit"
        return "stalled" if fit.doubts and baseline.optimum.converged else baseline.optimum.status

    def warnings(self, baseline: Baseline, fit: FittedDesign, figures: str) -> list[str]:
        """Why the ``figures`` that rest on ``fit`` may be overstated, if there is a reason."""
        if self.status(baseline, fit) == "time_limit":
            cause = "Stopped at the time limit: a better fit may have been missed"
        elif fit.doubts:
            cause = "The search for the best fit has not settled"
        else:
            return []
        return [f"{cause}, so {figures} may be overstated.", *fit.doubts]


def step_text(step: Step) -> str:
    """Where the search for the optimum stands."""
    text = f"iteration {step.iteration}, value {step.value:.7g}"
    if 0 < step.upper_bound < math.inf:
        text += f", gap {max(1 - step.value / step.upper_bound, 0):.1e}"
    return text
