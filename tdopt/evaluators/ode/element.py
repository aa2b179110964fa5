"""The collocation equations of one mesh element, solved by Newton's method for many rows at once."""

import casadi
import numpy as np

from tdopt.evaluators.ode.audit import grows_too_fast, leaps_over_zero, misses_start
from tdopt.evaluators.ode.collocation import tableau
from tdopt.evaluators.ode.system import OdeSystem
from tdopt.numerics.arrays import Array
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.linear_systems import LinearSystems

#: Newton's method squares the error, so a relative step this small leaves only rounding.
_LAST_STEP = 1e-7
_ROUNDING = 1e-15
_ITERATIONS = 40
_UNDAMPED_ITERATIONS = 4
#: From here on, steps that stay below this share of the states' peaks are good enough.
_PATIENT_ITERATIONS, _STILL_STEP = 20, 1e-9
_CONTINUATION_STEPS = 60
_SHORTEST_STRIDE = 1e-4

# The bits of an iteration's verdict.
_CONVERGED, _BROKEN, _GROWING = 1, 2, 4


class Element:
    """An element with ``points`` collocation points.

    Its methods work on a table with a line for each row. The attributes ``clock`` (the scaled time at the
    element's start), ``length``, ``start`` (the states there), ``peak`` (their largest sizes so far),
    ``stages`` (the states at the points, state by state) and ``end`` say which columns hold what.
    """

    def __init__(self, system: OdeSystem, points: int) -> None:
        self.system, self.points = system, points
        inputs, states = len(system.inputs), len(system.states)
        self.clock, self.length = inputs, inputs + 1
        self.start = slice(inputs + 2, inputs + 2 + states)
        self.peak = slice(self.start.stop, self.start.stop + states)
        self.stages = slice(self.peak.stop, self.peak.stop + states * points)
        self.end = slice(self.stages.start + points - 1, self.stages.stop, points)
        self._line = casadi.SX.sym("line", self.stages.stop)
        self._newton = self._compile_newton()
        self._audit = self._compile_audit()
        self._carriers: dict[tuple[tuple[int, ...], int], LinearSystems] = {}
        #: Microseconds for one row, at a typical count of iterations.
        self.cost = 4 * self._newton.cost

    def table(self, rows: Array, states: Array) -> Array:
        """A table for ``rows`` that start from ``states`` at time 0."""
        table = np.zeros((len(rows), self.stages.stop))
        table[:, : self.clock], table[:, self.start], table[:, self.peak] = rows, states, np.abs(states)
        return table

    def solve(self, table: Array) -> Array:
        """Fill in the stages, and say in which lines that succeeded with a credible solution."""
        table[:, self.stages] = table[:, self.start].repeat(self.points, axis=1)
        return self._iterate(table, _GROWING) & (self._audit(table)[0][:, 0, 0] == 0)

    def insist(self, table: Array) -> Array:
        """Solve lines that ``solve`` gave up on, by following the solution as the element lengthens."""
        table[:, self.stages] = table[:, self.start].repeat(self.points, axis=1)
        reached, stride = np.zeros(len(table)), np.ones(len(table)) / 4
        for _ in range(_CONTINUATION_STEPS):
            pending = np.flatnonzero((reached < 1) & (stride > _SHORTEST_STRIDE * reached))
            if not pending.size:
                break
            trial, share = table[pending], np.minimum(reached + stride, 1.0)[pending]
            trial[:, self.length] *= share
            solved = self._iterate(trial, 0)
            table[pending[solved], self.stages] = trial[solved, self.stages]
            reached[pending[solved]] = share[solved]
            stride[pending] = np.minimum(stride[pending], 1 - reached[pending]) * np.where(solved, 2, 0.25)
        return reached == 1

    def carry(self, table: Array, slopes: Array, columns: tuple[int, ...]) -> Array:
        """The slopes of the end states, from those of the start states, in solved lines.

        ``slopes`` is shaped (line, state, direction). The directions are ``columns`` of the row, or, if
        there are none, any that leave the row as it is.
        """
        key = (columns, slopes.shape[2])
        if key not in self._carriers:
            self._carriers[key] = self._compile_carrier(*key)
        flat = slopes.reshape(len(table), slopes.shape[1] * slopes.shape[2])
        return self._carriers[key](np.concatenate([table, flat], axis=1)).reshape(slopes.shape)

    def _iterate(self, table: Array, forbidden: int) -> Array:
        solved, pending = np.zeros(len(table), dtype=bool), np.arange(len(table))
        lines, previous = table, np.ones((len(table), 1))
        for iteration in range(_ITERATIONS):
            outcome = self._newton(lines)
            step, verdict = outcome[:, :-1], outcome[:, -1].astype(np.int8)
            wary = iteration >= _UNDAMPED_ITERATIONS
            if wary:
                step = np.where(
                    verdict[:, None] & _CONVERGED, step, _damped(step, previous, lines[:, self.stages])
                )
            lines[:, self.stages] += step
            previous = step
            if iteration >= _PATIENT_ITERATIONS:
                # A state that runs dry under a low power has its root closer to zero than floats can go.
                still = np.abs(step) <= _STILL_STEP * lines[:, self.peak].repeat(self.points, axis=1)
                verdict |= _CONVERGED * still.all(axis=1).astype(np.int8)
            over = verdict & (_CONVERGED | _BROKEN | forbidden * wary)
            if np.count_nonzero(over):
                table[pending] = lines
                solved[pending] = verdict & (_CONVERGED | _BROKEN | forbidden) == _CONVERGED
                going = over == 0
                pending, lines, previous = pending[going], lines[going], previous[going]
            if not pending.size:
                break
        return solved

    def _equations(self, columns: tuple[int, ...]) -> tuple[casadi.SX, ...]:
        """The residuals, their slopes by the stages and by ``columns``, the sizes of their terms, and the
        slopes of the last point's rates by its states. Residuals are ordered like the stages."""
        line, count, points = self._line, len(self.system.states), self.points
        scheme, rates = tableau(points), self.system.rates(columns)
        stages, length = casadi.reshape(line[self.stages], points, count), line[self.length]
        at_points = [
            rates(line[: self.clock], stages[index, :].T, line[self.clock] + share * length)
            for index, share in enumerate(scheme.points.tolist())
        ]
        speeds, by_state, by_column = (
            [length * part for part in parts] for parts in zip(*at_points, strict=True)
        )
        order = np.arange(points * count).reshape(points, count).T.ravel().tolist()
        start = casadi.repmat(line[self.start].T, points, 1)
        residuals = casadi.vec(casadi.mtimes(scheme.matrix, stages - start) - casadi.horzcat(*speeds).T)
        coupling = casadi.diagcat(*by_state)[order, order]
        matrix = casadi.kron(casadi.DM.eye(count), scheme.matrix) - coupling
        flows = casadi.mtimes(casadi.fabs(coupling), casadi.fabs(line[self.stages]))
        sizes = flows + float(np.abs(scheme.matrix).max()) * self._scales()
        return residuals, matrix, -casadi.vertcat(*by_column)[order, :], sizes, by_state[-1]

    def _scales(self) -> casadi.SX:
        """For each stage, the size of its state in this element. A state that has died out keeps a floor."""
        line = self._line
        stages = casadi.vertsplit(casadi.reshape(line[self.stages], self.points, -1))
        largest = casadi.fabs(line[self.start]).T + _LAST_STEP * line[self.peak].T + 1e-280
        for stage in stages:
            largest = casadi.fmax(largest, casadi.fabs(stage))
        return casadi.vec(casadi.repmat(largest, self.points, 1))

    def _compile_newton(self) -> LinearSystems:
        residuals, matrix, _, sizes, jacobian = self._equations(())
        misfit = casadi.mmax(casadi.fabs(residuals) / sizes)
        growing = grows_too_fast(jacobian)

        def finish(step: casadi.SX) -> casadi.SX:
            # A short step alone proves nothing where a slope is nearly infinite, as a root's is at zero.
            change = casadi.fmax(misfit, casadi.mmax(casadi.fabs(step) / self._scales()))
            converged = casadi.logic_or(change <= _LAST_STEP, misfit <= _ROUNDING)
            broken = casadi.logic_not(casadi.sum1(casadi.fabs(step)) < casadi.inf)
            return casadi.vertcat(step, _CONVERGED * converged + _BROKEN * broken + _GROWING * growing)

        return LinearSystems(self._line, matrix, -residuals, sizes, finish)

    def _compile_audit(self) -> Kernel:
        line, rates = self._line, self.system.rates(())
        row, clock, length = line[: self.clock], line[self.clock], line[self.length]
        start, end, peak = line[self.start], line[self.end], line[self.peak]
        stages = casadi.reshape(line[self.stages], self.points, -1)
        speed, jacobian, _ = rates(row, end, clock + length)
        first_speed = length * rates(row, start, clock)[0]
        missed = misses_start(tableau(self.points), start, stages, first_speed, length * jacobian, peak)
        leapt = leaps_over_zero(
            start, end, speed, self.system.rates_at_zero()(row, end, clock + length), peak
        )
        return Kernel(line, [missed + leapt])

    def _compile_carrier(self, columns: tuple[int, ...], directions: int) -> LinearSystems:
        _, matrix, by_column, sizes, _ = self._equations(columns)
        slopes = casadi.SX.sym("slopes", directions, len(self.system.states))
        right = casadi.kron(slopes.T, tableau(self.points).matrix.sum(axis=1))
        return LinearSystems(
            casadi.vertcat(self._line, casadi.vec(slopes)),
            matrix,
            right - by_column if columns else right,
            sizes,
            lambda solution: casadi.vec(solution[self.points - 1 :: self.points, :].T),
        )


def _damped(step: Array, previous: Array, stages: Array) -> Array:
    """Newton's ``step``, shortened to end the cycles that a root such as ``sqrt(A)`` causes around zero.

    A step that turns back stops where the secant says, and one that crosses zero stops just beyond it.
    """
    secant = step / (1 - np.fmin(step / previous, 0))
    return np.where(step / stages < -1.001, -1.001 * stages, secant)
