"""The full Newton method for an element, for when the decoupled one fails and no shorter step helps.

That is so on a given mesh, and where a state under a root runs dry.
"""

from functools import cache
from typing import Any

import casadi
import numpy as np
from casadi import SX, fmax, if_else, logic_and, logic_or

from tdopt.evaluators.ode.collocation import Tableau, tableau
from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.evaluators.ode.stepping.newton import Basis, Newton, has_converged
from tdopt.symbolic.programs.program import Program
from tdopt.symbolic.programs.sparse_lu import Elimination, SparseLU

#: For the audit, ``Coupled`` borrows the real eigenvalue of M with seven points.
_SHIFT = 8.9368

_UNDAMPED_ITERATIONS, _MOST_ITERATIONS = 4, 40
#: From here on, steps that stay below this share of the states' scales are good enough.
_PATIENT_ITERATIONS, _STILL_STEP = 20, 1e-9


class Coupled(Newton):
    """Full Newton steps in all the increments at once, damped where they cycle."""

    def __init__(self, program: Program, system: OdeSystem, scheme: Tableau) -> None:
        super().__init__(program, system, scheme, np.array([_SHIFT]), _plain_basis(scheme.count))
        unknowns = np.arange(system.state_count * scheme.count).reshape(-1, scheme.count)
        self._within = (
            np.repeat(unknowns, scheme.count, axis=1).ravel(),
            np.tile(unknowns, scheme.count).ravel(),
        )
        self._across = tuple(unknowns[indices].ravel() for indices in system.by_state)
        entries = np.concatenate([self._within, self._across], axis=1).T.tolist()
        order = unknowns[list(system.elimination.pivots)].ravel().tolist()
        self._matrix = SparseLU(program, Elimination(unknowns.size, entries, np.inf, order), 1)
        program.declare(last_steps=unknowns.shape, wary=1)

    def solve(self) -> None:
        p = self._program
        p.set(iterations=0, change=0, last_change=0, last_steps=1)
        with p.until_not("iterating"):
            self._factorise_at_middle()
            self.linearise_all()
            self.factorise()
            self._residual()
            self.solve_linear()
            p.do(_measure_step)
            p.do(_judge_full_step)
            with p.when("wary"):
                p.do(_damp, **{name: p[name].reshape(-1, 1) for name in ("work", "last_steps", "stages")})
            p.do(self.basis.update)
            p.set(last_steps="work", change=0)

    def factorise(self) -> None:
        """Factorise the Jacobian of the equations, from the slopes that ``linearise_all`` has taken."""
        p, matrix = self._program, self._matrix
        p.copy(matrix.entries, 0)
        coefficients = np.tile(p.constants(self.scheme.matrix).ravel(), self._system.state_count)
        p.copy(matrix.at(*self._within), coefficients[:, None])
        p.do(_subtract, entry=matrix.at(*self._across), slope=p["by_state"].T.reshape(-1, 1))
        matrix.factorise()

    def solve_linear(self) -> None:
        self._matrix.solve(self._program["work"].reshape(-1, 1))


@cache
def _plain_basis(points: int) -> Basis:
    return Basis(tableau(points), np.eye(points))


def _subtract(entry: SX, slope: SX) -> dict[str, Any]:
    return {"entry": entry - slope}


def _measure_step(work: SX, scales: SX, change: SX) -> dict[str, Any]:
    return {
        "change": change + casadi.norm_1(work) / fmax(scales, 1e-100 * casadi.norm_1(work)) / work.numel()
    }


def _judge_full_step(change: SX, last_change: SX, misfit: SX, iterations: SX) -> dict[str, Any]:
    # A state that runs dry under a low power has its root closer to zero than floats can go.
    still = logic_and(iterations >= _PATIENT_ITERATIONS, change <= _STILL_STEP)
    finite = change < casadi.inf
    solved = logic_and(finite, logic_or(has_converged(change, last_change, misfit), still))
    iterating = logic_and(finite - solved, iterations < _MOST_ITERATIONS)
    wary = logic_and(iterating, iterations >= _UNDAMPED_ITERATIONS)
    return {
        "solved": solved,
        "iterating": iterating,
        "wary": wary,
        "iterations": iterations + 1,
        "last_change": change,
    }


def _damp(work: SX, last_steps: SX, stages: SX) -> dict[str, Any]:
    """Shorten a step to end the cycles that a root such as ``sqrt(A)`` causes around zero.

    A step that turns back stops where the secant says, and one that crosses zero stops just beyond it.
    """
    secant = work / (1 - casadi.fmin(work / last_steps, 0))
    return {"work": if_else(work / stages < -1.001, -1.001 * stages, secant)}
