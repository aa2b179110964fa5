"""Newton's method for the collocation equations of one element.

With the increments Z (state, point), the tableau's matrix M and the element's length h, they read

    Z·Mᵀ = h·f(y + Z).

``Decoupled`` is fast, and gives up where the element is too long. ``coupled.py`` is slow and persists.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import casadi
import numpy as np
from casadi import SX, fabs, fmax, if_else, logic_and, logic_or, mtimes

from tdopt.evaluators.ode.collocation import Tableau, tableau
from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.numerics.arrays import Array
from tdopt.symbolic.programs.program import Program, Slots
from tdopt.symbolic.programs.sparse_lu import SparseLU

#: The iteration ends when the error that remains is below this share of the states' scales.
PRECISION = 1e-12
#: Residuals below this share of their terms are rounding. Above the second, no step counts as the last:
#: a short step alone proves nothing where a slope is nearly infinite, as a root's is at zero.
_ROUNDING, _MISFIT = 1e-14, 1e-5
#: A state's scale is at least this share of what the terms of its rate would make of it, one by one.
_CANCELLING = 1e-3
#: The slopes of the rates are taken afresh after a step that changes the states by more than this share.
_STALE = 0.05
#: After its first iterations, the step must shrink by this factor each time, on average.
_FIRST_ITERATIONS, _CONTRACTION = 5, 0.4
_MOST_ITERATIONS = 40


class Basis:
    """Rules for one state, whose equations are solved for combinations ``into @ Z`` of its increments."""

    def __init__(self, scheme: Tableau, back: Array) -> None:
        self._matrix, self._back, self._into = scheme.matrix, back, np.linalg.inv(back)

    def residual(self, increments: SX, speeds: SX, flows: SX, scales: SX, misfit: SX) -> dict[str, Any]:
        residuals = speeds - mtimes(self._matrix, increments)
        terms = flows + float(np.abs(self._matrix).max()) * scales
        share = casadi.norm_1(residuals) / terms / increments.numel()
        return {
            "work": mtimes(casadi.sparsify(casadi.DM(self._into)), residuals),
            "misfit": fmax(misfit, share),
        }

    def update(self, work: SX, increments: SX, states: SX, margins: SX, change: SX) -> dict[str, Any]:
        step = mtimes(casadi.sparsify(casadi.DM(self._back)), work)
        increments = increments + step
        stages = states + increments
        scales = fmax(fabs(states), casadi.norm_1(stages) / stages.numel()) + margins
        # A sum of squares, unlike a maximum, keeps a NaN.
        change = change + (casadi.norm_1(step) / scales / step.numel()) ** 2
        return {"increments": increments, "stages": stages, "scales": scales, "change": change}


class Newton(ABC):
    """What both methods share. ``solve`` fills the increments in from a guess, and sets ``solved``.

    It leaves ``shifted``, the factors of shift·I - h·J with J taken at the middle point, for the audit.
    """

    def __init__(
        self, program: Program, system: OdeSystem, scheme: Tableau, shifts: Array, basis: Basis
    ) -> None:
        self._program, self._system, self.scheme, self.basis = program, system, scheme, basis
        self._shifts, self.shift = shifts, float(shifts[0])
        self.shifted = SparseLU(program, system.elimination, len(shifts))
        states, points = system.state_count, scheme.count
        program.declare(work=(states, points), speeds=(states, points))
        program.declare(flows=(states, 1), margins=(states, 1), stiffness=(states, 1), stiffest=1)
        program.declare(rate=(points, states), by_state=(points, system.by_state.shape[1]))
        program.declare(by_input=(points, system.by_input.shape[1]))
        program.declare(
            change=1, last_change=1, misfit=1, iterations=1, iterating=1, stale=1, limit=1, solved=1
        )

    @abstractmethod
    def solve(self) -> None:
        """Iterate from the guess in ``increments`` and ``stages``."""

    @abstractmethod
    def solve_linear(self) -> None:
        """Replace ``work`` by the step that the latest factors make of it."""

    def linearise_all(self) -> None:
        """Take the rates and their slopes at every point."""
        self._program.do(self._system.linearise, clock="clocks", at=self._program["stages"].T)

    def _residual(self) -> None:
        p = self._program
        p.do(self._system.rates, clock="clocks", at=p["stages"].T, speed=p["speeds"].T)
        p.set(misfit=0)
        p.do(self.basis.residual)

    def _factorise_at_middle(self) -> None:
        p, middle = self._program, self.scheme.count // 2
        self.factorise_shifted(p["clocks"][middle], p["stages"][:, middle])
        p.set(stiffest=0)
        p.do(_widen_floor)

    def factorise_shifted(self, clock: Slots, at: Slots) -> None:
        """Factorise ``shifted`` with J taken ``at`` these states, and size up the rates' terms there."""
        p, (rows, columns) = self._program, self._system.by_state
        own = {name: p[name][0] for name in ("rate", "by_state", "by_input")}
        p.do(self._system.linearise, clock=clock, at=at, **own)
        p.copy(self.shifted.entries, 0)
        p.copy(self.shifted.diagonal, p.constants(self._shifts))
        p.set(flows=0)
        p.do(
            _enter,
            slope=own["by_state"][:, None],
            entry=self.shifted.at(rows, columns),
            flows=p["flows"][rows],
            at=at[columns, None],
        )
        p.set(stiffness=self.shifted.diagonal[:, :1])
        self.shifted.factorise()


class Decoupled(Newton):
    """Simplified Newton steps, with one Jacobian J for all points and iterations.

    In the eigenvectors of M, the linear equations fall apart into (λ·I - h·J)·w = r: a real one and a complex
    one for each pair of eigenvalues λ, all as sparse as J. See Hairer and Wanner, *Solving Ordinary
    Differential Equations II*, section IV.8. The number of points must be odd.
    """

    def __init__(self, program: Program, system: OdeSystem, scheme: Tableau) -> None:
        super().__init__(program, system, scheme, *_eigenbasis(scheme.count))

    def solve(self) -> None:
        p = self._program
        p.do(_begin, depth=p.constants(self._system.state_count))
        with p.until_not("iterating"):
            with p.when("stale"):
                self._factorise_at_middle()
            self._residual()
            self.solve_linear()
            p.do(self.basis.update)
            p.do(_judge_contraction)

    def solve_linear(self) -> None:
        self.shifted.solve(self._program["work"])


def remaining_error(change: SX, last_change: SX) -> SX:
    """What the steps still to come add up to, if they shrink about as the last one did."""
    return change * fmax(casadi.fmin(3 * change / last_change, 1), 1e-3)


@cache
def _eigenbasis(points: int) -> tuple[Array, Basis]:
    """The eigenvalues of M, in the layout of ``SparseLU``, and the real basis that belongs to them."""
    values, vectors = np.linalg.eig(tableau(points).matrix)
    real = np.abs(values.imag).argmin()
    shifts, columns = [values[real].real], [vectors[:, real].real]
    for k in np.flatnonzero(values.imag > 0):
        shifts += [values[k].real, values[k].imag]
        columns += [vectors[:, k].real, -vectors[:, k].imag]
    return np.array(shifts), Basis(tableau(points), np.column_stack(columns))


def _enter(slope: SX, entry: SX, flows: SX, at: SX) -> dict[str, Any]:
    """Subtract a slope from an entry's real parts. ``flows`` gathers the size of a rate's terms."""
    parts = [x - slope if k == 0 or k % 2 else x for k, x in enumerate(casadi.vertsplit(entry))]
    return {"entry": casadi.vertcat(*parts), "flows": flows + fabs(slope * at)}


def _widen_floor(floors: SX, flows: SX, stiffness: SX, stiffest: SX) -> dict[str, Any]:
    """A state that is the small difference of large terms cannot be more precise than they are."""
    stiffness = fmax(fabs(stiffness), 1)
    return {"margins": floors + _CANCELLING * flows / stiffness, "stiffest": fmax(stiffest, stiffness)}


def _begin(position: SX, depth: SX) -> dict[str, Any]:
    """In a segment's first element, states may come to life one after the other, each in its iteration."""
    spare = _FIRST_ITERATIONS + if_else(position == 0, depth, 0)
    limit = casadi.sqrt(depth) * casadi.exp(-np.log(_CONTRACTION) * casadi.fmin(spare, _MOST_ITERATIONS))
    return {"iterations": 0, "change": 0, "last_change": 0, "stale": 1, "limit": limit}


def has_converged(change: SX, last_change: SX, misfit: SX) -> SX:
    """Whether the error that remains is small, or the residuals are rounding."""
    close = logic_and(remaining_error(change, last_change) <= PRECISION, misfit <= _MISFIT)
    return logic_or(close, logic_and(misfit <= _ROUNDING, change <= _MISFIT))


def _judge_contraction(change: SX, last_change: SX, misfit: SX, iterations: SX, limit: SX) -> dict[str, Any]:
    change = casadi.sqrt(change)
    solved = has_converged(change, last_change, misfit)
    return {
        "solved": solved,
        "iterating": logic_and(
            casadi.logic_not(solved), logic_and(change < limit, iterations < _MOST_ITERATIONS)
        ),
        "stale": change > _STALE,
        "iterations": iterations + 1,
        "last_change": change,
        "change": 0,
        "limit": _CONTRACTION * limit,
    }
