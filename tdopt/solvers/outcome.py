"""What one solve gave, in the same words for every backend."""

from dataclasses import dataclass
from typing import Literal

Termination = Literal[
    "optimal", "locally_optimal", "time_limit", "iteration_limit", "infeasible", "unbounded", "failed"
]
#: The ways to stop that leave neither a point nor a bound.
FAILURES: tuple[Termination, ...] = ("infeasible", "unbounded", "failed")


@dataclass(frozen=True)
class Outcome:
    """Why the solver stopped, and how good its answer is.

    ``objective`` is recomputed at the point now in the model's variables, and is None if there is no
    point. ``bound`` is the solver's own bound on the optimum: from below if the model minimises, from
    above if it maximises.
    """

    termination: Termination
    objective: float | None
    bound: float | None
    message: str
