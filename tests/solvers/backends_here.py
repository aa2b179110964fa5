"""The backends that the tests try. TDOPT_REQUIRE_SOLVERS names those whose absence is a failure."""

import os
import shutil
import sys
from functools import cache
from pathlib import Path

import pytest

from tdopt.solvers.backends import BACKENDS
from tdopt.solvers.capabilities import Capabilities
from tdopt.solvers.profile import Choice
from tdopt.solvers.refusals import Unavailable
from tdopt.solvers.solver import Solver

POUNCE = shutil.which("pounce", path=str(Path(sys.executable).parent)) or "pounce"
CHOICES = {name: Choice(name) for name, backend in BACKENDS.items() if not backend.direct} | {
    "pounce": Choice("pounce", executable=POUNCE, interface="ampl", capabilities=Capabilities()),
    "ipopt-executable": Choice("ipopt", executable="ipopt"),
}
# These are required only to be installed, and to refuse clearly without a licence.
NEED_A_LICENCE = ("mosek", "knitro")


@cache
def refusal_of(name):
    """Why the backend cannot run, or None."""
    try:
        Solver(CHOICES[name]).check()
    except Unavailable as refusal:
        return refusal
    return None


def ready(name):
    """The solver, or else a skip, or a failure if it is required."""
    refusal = refusal_of(name)
    if refusal is None:
        return Solver(CHOICES[name])
    excused = name in NEED_A_LICENCE and refusal.state == "no licence"
    if name in os.environ.get("TDOPT_REQUIRE_SOLVERS", "").split(",") and not excused:
        pytest.fail(f"required, but {refusal}")
    pytest.skip(str(refusal))


def capable(role, needs):
    """The names of the backends that claim to take such a model."""
    return [name for name, choice in CHOICES.items() if not choice.backend.refusal(role, needs)]
