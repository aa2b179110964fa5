"""The ways a solver declines to work, each with its advice."""

import re
from typing import Literal

from tdopt.errors import SolverError
from tdopt.solvers.backends import Backend

State = Literal["ready", "not installed", "no licence", "size-limited"]

_SIZE = re.compile(r"size-limited|too many rows and columns|err_prob_license", re.I)
_LICENCE = re.compile(r"licen[cs]", re.I)


class NotReady(SolverError):
    """No chosen solver can be run on this machine."""


class Unavailable(NotReady):
    """A solver that is missing, unlicensed, or licensed for smaller models only."""

    def __init__(self, name: str, state: State, advice: str) -> None:
        super().__init__(name, state, advice)
        self.name, self.state, self.advice = name, state, advice

    def __str__(self) -> str:
        trouble = {
            "not installed": "is not installed",
            "no licence": "is installed but has no licence",
            "size-limited": "has a size-limited licence, and this model is too large for it",
        }
        return f"{self.name} {trouble[self.state]}. {self.advice}"


def not_installed(backend: Backend) -> Unavailable:
    """The error for a backend that cannot be found."""
    missing = f"There is no executable '{backend.executable}'. " if backend.executable else ""
    return Unavailable(backend.name, "not installed", f"{missing}To get it: {backend.install}.")


def licence_refusal(backend: Backend, message: str) -> Unavailable | None:
    """The error for a failure whose ``message`` blames the licence."""
    if _SIZE.search(message):
        return Unavailable(
            backend.name, "size-limited", f"Larger models need a full licence. {backend.licence}"
        )
    if _LICENCE.search(message):
        return Unavailable(backend.name, "no licence", backend.licence or message)
    return None


def bad_option(backend: Backend, detail: str) -> SolverError:
    """The error for a raw option that the solver does not take."""
    return SolverError(f"{backend.name} refused an option in the profile: {detail}")
