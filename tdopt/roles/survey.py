"""Which backends work on this machine, found by trying each."""

from dataclasses import asdict, dataclass
from typing import Any

from tdopt.solvers.backends import BACKENDS
from tdopt.solvers.profile import Choice
from tdopt.solvers.refusals import State, Unavailable
from tdopt.solvers.solver import Solver, trial_model

_BEYOND_FREE_LICENCES = 5001  # variables: Gurobi's allows 2,000 and Xpress's 5,000
_SECONDS = 20  # for a trivial model, which leaves room for a licence server


@dataclass(frozen=True)
class SolverState:
    """A backend as found here. ``advice`` is empty if it is ready."""

    name: str
    version: str | None
    roles: tuple[str, ...]
    state: State
    advice: str

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"roles": list(self.roles)}


def survey() -> list[SolverState]:
    """The state of every backend."""
    return [state_of(name) for name in BACKENDS]


def state_of(name: str) -> SolverState:
    """The state of one backend."""
    solver = Solver(Choice(name))
    state: State = "ready"
    advice = ""
    try:
        _try(solver)
    except Unavailable as refusal:
        state, advice = refusal.state, refusal.advice
    version = None if state == "not installed" else solver.version
    return SolverState(name, version, solver.backend.capabilities.served_roles, state, advice)


def _try(solver: Solver) -> None:
    backend = solver.backend
    solver.check()
    if backend.capabilities.roles == ("proof",):
        return  # The built-in prover is part of tdopt, and needs nothing that could be missing.
    if backend.direct:
        from tdopt.roles.trial import try_direct

        works, message = try_direct(backend.name), "a wrong answer"
    else:
        outcome = solver.solve(trial_model(), time_limit=_SECONDS)
        works, message = outcome.objective is not None and abs(outcome.objective - 1) < 1e-5, outcome.message
    if not works:
        again = f"Install it again: {backend.install or 'reinstall tdopt'}"
        raise Unavailable(backend.name, "not installed", f"It fails on a trivial model ({message}). {again}")
    if backend.licence:
        try:
            solver.solve(trial_model(_BEYOND_FREE_LICENCES), time_limit=_SECONDS)
        except Unavailable as refusal:
            advice = f"Larger models need a full licence. {backend.licence}"
            raise Unavailable(backend.name, "size-limited", advice) from refusal
