"""Fits on a named solver."""

from time import monotonic

import numpy as np
from pyomo.core import value

from tdopt.criteria.fits import LocalFits
from tdopt.errors import SolverError
from tdopt.numerics.arrays import Array
from tdopt.roles.fit.batch import LeastSquares
from tdopt.roles.selection import suited
from tdopt.subproblems.fit import build_fit


class NamedFits(LeastSquares):
    """A batch's fits, each handed to the solver that the profile names."""

    def one_by_one(self, starts: LocalFits) -> LocalFits:
        """Solve from each start, or with a global solver from the best start of each row.

        A start left unfinished would overstate the value, so those that time runs out on end in one batch.
        """
        sums = self._sums(starts.thetas, starts.rows)[0]
        chosen = sums < np.inf
        if self._task.solver.backend.is_global:
            order = np.lexsort((sums, starts.rows))
            chosen[order[~LocalFits(starts.rows, starts.thetas, sums).take(order).leading]] = False
        thetas, deadline = starts.thetas.copy(), monotonic() + self._task.seconds
        pending = np.flatnonzero(chosen & (sums > 0))
        for done, k in enumerate(pending):
            thetas[k] = self._solve_one(starts.rows[k], thetas[k], sums[k], deadline)
            if monotonic() >= deadline:
                late = LocalFits(starts.rows, thetas, sums).take(pending[done:])
                thetas[pending[done:]] = self.together(late, 1e-10, self._task.patience, 1e-3, None).thetas
                break
        reached = self._sums(thetas, starts.rows)[0]
        better = reached < sums
        values = np.where(better, reached, np.where(chosen, sums, np.inf))
        return LocalFits(starts.rows, np.where(better[:, None], thetas, starts.thetas), values)

    def _solve_one(self, row: int, start: Array, scale: float, deadline: float) -> Array:
        """A solver's tolerances are relative to ``scale``, so a solve that falls far below it is repeated."""
        solve = self._scipy if self._task.solver.name == "scipy" else self._pyomo
        if self._task.solver.takes_functions and self._rivalry.evaluator.kind != "algebraic":
            solve = self._without_states
        for _ in range(3):
            if (seconds := deadline - monotonic()) <= 0:
                break
            start = solve(row, start, scale, seconds).clip(self._rivalry.low, self._rivalry.high)
            previous, scale = scale, self._sums(start[None], np.array([row]))[0][0]
            if not 1e-14 * previous < scale < 1e-2 * previous:
                break
        return start

    def _pyomo(self, row: int, start: Array, scale: float, seconds: float) -> Array:
        batch, deadline = self._batch, monotonic() + seconds
        assert batch.task.problem is not None
        model = build_fit(
            batch.task.problem,
            self._rivalry,
            batch.task.points,
            batch.task.weights,
            batch.targets[row],
            start,
            scale,
        )
        outcome = batch.task.solver.solve(
            suited(model, self._task.solver), time_limit=deadline - monotonic(), absolute_gap=1e-8
        )
        if outcome.termination == "failed" and batch.task.solver.backend.is_global:
            raise SolverError(
                f"{batch.task.solver.name} failed on a fit of model '{self._rivalry.name}': {outcome.message}"
            )
        return np.array([value(each) for each in model.parameters.values()])

    def _without_states(self, row: int, start: Array, scale: float, seconds: float) -> Array:
        """The solver sees the parameters alone: writing out the states costs far more than the solve."""
        low, width, rows = self._rivalry.low, self._rivalry.high - self._rivalry.low, np.array([row])

        def expansion(unit: Array) -> tuple[float, Array, Array]:
            (r,), (slopes,) = self.linearised((low + unit * width)[None], rows)
            r, slopes = r / np.sqrt(scale), np.nan_to_num(slopes * width / np.sqrt(scale), posinf=0, neginf=0)
            return r @ r, 2 * r @ slopes, 2 * slopes.T @ slopes

        return low + width * self._task.solver.minimise(expansion, (start - low) / width, seconds)

    def _scipy(self, row: int, start: Array, scale: float, seconds: float) -> Array:
        from scipy.optimize import least_squares

        low, width, rows = self._rivalry.low, self._rivalry.high - self._rivalry.low, np.array([row])

        def residuals(unit: Array) -> Array:
            return self.residuals((low + unit * width)[None], rows)[0] / np.sqrt(scale)

        def jacobian(unit: Array) -> Array:
            slopes = self.linearised((low + unit * width)[None], rows)[1][0]
            return np.nan_to_num(slopes * width / np.sqrt(scale), posinf=0, neginf=0)

        options = {"method": "dogbox", "x_scale": "jac", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-12}
        try:
            found = least_squares(
                residuals,
                ((start - low) / width).clip(0, 1),
                jacobian,
                (0, 1),
                **options | dict(self._task.solver.choice.options),
            )
        except TypeError as error:
            raise SolverError(f"scipy refuses its options: {error}") from error
        except (ValueError, np.linalg.LinAlgError):
            return start
        return low + found.x * width
