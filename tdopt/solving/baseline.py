"""The optimal design, against which other designs are measured."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from tdopt.criteria.detection import below_limit
from tdopt.errors import InputError
from tdopt.numerics.deadline import LimitReached
from tdopt.problem.problem import Problem
from tdopt.results.findings import Step
from tdopt.results.result import Result
from tdopt.roles.clock import Clock
from tdopt.solvers.profile import Profile
from tdopt.solving.driver import solve_problem
from tdopt.solving.profiles import configured
from tdopt.solving.scoring import Scorer

#: A value below this share of the optimum is rounding, not separation.
NEGLIGIBLE = 1e-9
#: Two values of one design may differ by this share, as on different meshes or at a loose tolerance.
_ROUGH = 1e-3


class Baseline:
    """The ``optimum``, solved here without a proof unless it is given, its ``fit``, and the ``scorer``.

    ``time_limit`` is for the solve. The scorer's searches end early once ``clock`` has run out.
    """

    def __init__(
        self,
        problem: Problem,
        optimum: Result | None,
        profile: str | Profile,
        *,
        tolerance: float | None = None,
        time_limit: float | None = None,
        progress: Callable[[Step], None] | None = None,
        clock: Clock | None = None,
    ) -> None:
        if not isinstance(optimum, Result | None):
            raise InputError(f"'optimum' must be what tdopt.solve gave for this problem, not {optimum!r}.")
        self.optimum = optimum or _solve(
            problem, profile, progress, tolerance=tolerance, time_limit=time_limit
        )
        self.clock, self.scorer = clock, Scorer(problem, self.optimum, clock)
        self.fit = self.scorer.score(*self.optimum.design.arrays(problem.space))
        self._unmeasurable = below_limit(self.scorer.criterion, self.fit.points)
        # A search that has not converged may have missed a fit, and so overstate its value.
        excess = self.fit.value - self.optimum.value
        if optimum and not (abs(excess) if optimum.converged else excess) <= _ROUGH * optimum.value:
            raise InputError(
                f"'optimum' is not this problem's: its value is {optimum.value:.6g}, but here its design has "
                f"{self.fit.value:.6g}. Solve the problem again, or leave 'optimum' out."
            )

    def efficiency(self, value: float) -> float:
        """``value`` as a share of the optimum, or of its upper bound where the search has not converged."""
        share = value / (self.optimum.value if self.optimum.converged else self.optimum.upper_bound)
        return 0.0 if share < NEGLIGIBLE else min(share, 1.0) if share < 1 + _ROUGH else share

    def warnings(self) -> Iterator[str]:
        """What the search for the optimum has to warn of."""
        if not self.optimum.converged:
            yield "The search for the optimum has not converged, so the efficiency is a lower bound."
        # What the optimal design cannot measure is no concern of another design.
        for warning in self.optimum.warnings:
            if warning not in self._unmeasurable:
                yield re.sub(r"^The design\b", "The optimal design", warning)


def _solve(
    problem: Problem, profile: str | Profile, progress: Callable[[Step], None] | None, **settings: Any
) -> Result:
    optimum = solve_problem(problem, *configured(profile, proof=False, **settings), progress=progress)
    if optimum.status == "interrupted":
        raise KeyboardInterrupt
    if optimum.status == "time_limit" and not optimum.value > 0:
        raise LimitReached("time_limit")
    return optimum
