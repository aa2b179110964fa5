"""One batch of fits from given starts, on any backend. This is what a worker runs."""

from dataclasses import dataclass
from time import monotonic

import numpy as np
from pyomo.core import value

from tdopt.errors import SolverError
from tdopt.numerics.fits import Branches
from tdopt.numerics.levenberg import levenberg, linear_least_squares
from tdopt.numerics.rivalry import Rivalry
from tdopt.problem.checks import Array
from tdopt.problem.problem import Problem
from tdopt.solvers.roles.needs import suited
from tdopt.solvers.solver import Solver
from tdopt.subproblems.fit import build_fit

#: Local fits are kept up to this many times the best one's value, and up to this many in a row.
_WORST, _MOST = 10, 12


@dataclass(frozen=True, eq=False)
class Task:
    """The design to fit to, and how hard to try. A fit may end after ``patience`` iterations."""

    solver: Solver
    problem: Problem | None  # for backends that take a Pyomo model
    seconds: float
    points: Array
    weights: Array
    tolerance: float
    patience: int
    exhaustive: bool  # follow even a start that seems headed for the best one's minimum


@dataclass(frozen=True, eq=False)
class Batch:
    """``rows`` gives each start's index in ``targets``, and in ``enough``, the values at which to stop.

    Starts that are ``warm`` are near a minimum already.
    """

    task: Task
    targets: Array
    enough: Array
    rows: Array
    starts: Array
    warm: Array

    def piece(self, first: int, step: int) -> "Batch":
        """The batch of every ``step``-th row from ``first``."""
        own, span = self.rows % step == first, slice(first, None, step)
        return Batch(
            self.task,
            self.targets[span],
            self.enough[span],
            self.rows[own] // step,
            self.starts[own],
            self.warm[own],
        )


def solve_batch(rivalry: Rivalry, batch: Batch) -> Branches:
    """The distinct local fits that the starts lead to."""
    fits = _Fits(rivalry, batch)
    found = Branches(batch.rows, batch.starts.clip(rivalry.low, rivalry.high), np.zeros(len(batch.rows)))
    if not len(rivalry.low):
        return fits.distinct(fits.scored(found), 1e-6, batch.warm)
    if batch.task.solver.name != "levenberg":
        return fits.distinct(fits.one_by_one(found), 1e-6, batch.warm)
    tolerance = max(1e-12, 100 * rivalry.precision, batch.task.tolerance)
    if not (batch.warm.all() or rivalry.convex):
        # Most cold starts end in the same place, which is cheaper to see roughly.
        groups = None if batch.task.exhaustive else found.rows
        found = fits.together(found, max(tolerance, 1e-4), min(batch.task.patience, 50), 1e-3, groups)
        found = fits.distinct(found, 1e-3, batch.warm)
    found = fits.together(found, tolerance, batch.task.patience, 1e-8, None)
    return fits.distinct(found, 1e-6, None)


class _Fits:
    def __init__(self, rivalry: Rivalry, batch: Batch) -> None:
        self._rivalry, self._batch, self._task = rivalry, batch, batch.task
        self._roots = np.sqrt(batch.task.weights)[:, None]

    def linearised(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        r, slopes = self._rivalry.linearised(self._task.points, self._batch.targets[rows], thetas)
        r = (r * self._roots).reshape(len(r), -1)
        return r, (slopes * self._roots[..., None]).reshape(*r.shape, -1)

    def residuals(self, thetas: Array, rows: Array) -> Array:
        points, rivalry = self._task.points, self._rivalry
        r = rivalry.residuals(points, self._batch.targets[rows], rivalry.means(points, thetas)[0])
        return (r * self._roots).reshape(len(r), -1)

    def together(
        self, starts: Branches, tolerance: float, iterations: int, damping: float, groups: Array | None
    ) -> Branches:
        """Solve from all starts at once."""
        rivalry = self._rivalry
        task = (
            lambda thetas, which: self.linearised(thetas, starts.rows[which]),
            starts.thetas,
            rivalry.low,
            rivalry.high,
        )
        if rivalry.convex:
            return Branches(starts.rows, *linear_least_squares(*task))
        enough = self._batch.enough[starts.rows]
        return Branches(starts.rows, *levenberg(*task, tolerance, iterations, damping, enough, groups))

    def one_by_one(self, starts: Branches) -> Branches:
        """Solve from each start, or with a global solver from the best start of each row.

        A start left unfinished would overstate the value, so those that time runs out on end in one batch.
        """
        sums = self._sums(starts.thetas, starts.rows)[0]
        chosen = sums < np.inf
        if self._task.solver.backend.is_global:
            order = np.lexsort((sums, starts.rows))
            chosen[order[~Branches(starts.rows, starts.thetas, sums).take(order).leading]] = False
        thetas, deadline = starts.thetas.copy(), monotonic() + self._task.seconds
        pending = np.flatnonzero(chosen & (sums > 0))
        for done, k in enumerate(pending):
            thetas[k] = self._solve_one(starts.rows[k], thetas[k], sums[k], deadline)
            if monotonic() >= deadline:
                late = Branches(starts.rows, thetas, sums).take(pending[done:])
                thetas[pending[done:]] = self.together(late, 1e-10, self._task.patience, 1e-3, None).thetas
                break
        reached = self._sums(thetas, starts.rows)[0]
        better = reached < sums
        values = np.where(better, reached, np.where(chosen, sums, np.inf))
        return Branches(starts.rows, np.where(better[:, None], thetas, starts.thetas), values)

    def scored(self, found: Branches) -> Branches:
        return Branches(found.rows, found.thetas, self._sums(found.thetas, found.rows)[0])

    def distinct(self, found: Branches, closeness: float, preferred: Array | None) -> Branches:
        """The fits in order, less the hopeless ones and those with a better one's residuals."""
        # Where the design leaves parameters undetermined, a warm start keeps its place.
        ranked = found.values if preferred is None else found.values * (1 - 1e-9 * preferred)
        found = found.take(np.lexsort((ranked, found.rows)))
        found = found.take(found.leading | (found.values < _WORST * found.values[found.leading][found.rows]))
        if found.leading.all():
            return found
        r = self.residuals(found.thetas, found.rows)
        keep = np.ones(len(found.rows), dtype=bool)
        for shift in range(1, np.bincount(found.rows).max()):
            near = ((r[shift:] - r[:-shift]) ** 2).sum(axis=1) <= closeness * found.values[shift:]
            keep[shift:] &= ~(near & (found.rows[shift:] == found.rows[:-shift]))
        found = found.take(keep)
        return found.take(np.arange(len(found.rows)) - np.flatnonzero(found.leading)[found.rows] < _MOST)

    def _sums(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        r = self.residuals(thetas, rows)
        return np.nan_to_num((r**2).sum(axis=1), nan=np.inf, posinf=np.inf), r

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
