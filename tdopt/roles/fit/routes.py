"""The ways in which fits reach a named solver: as copies of one model, or one model after another."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.core import value

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.rival import Rival
from tdopt.errors import SolverError
from tdopt.evaluators.base import Evaluator
from tdopt.numerics.arrays import Array, lower_limits
from tdopt.roles.fit.batch import Batch, LeastSquares
from tdopt.roles.selection import suited
from tdopt.solvers.copies import Copies
from tdopt.solvers.outcome import FAILURES
from tdopt.solvers.tally import inside_solver
from tdopt.subproblems.fit import build_fit
from tdopt.subproblems.mutable_fit import MutableFit

#: The parameters found from each start, and why the solver failed there if it did.
Answers = tuple[Array, list[str | None]]

#: Fits in one call. Beyond this, one that converges slowly holds up too many others.
_MOST_COPIES = 256
#: A mutable model has places for at least this many points, so that one serves most of a run.
_LEAST_CAPACITY = 8
#: Above this many measurements, writing the model out costs more than a run's solves.
_MOST_MEASUREMENTS = 256
#: An interior-point method ends just inside a bound. Within this many units, the parameter is put on it.
_ON_BOUND = 1e-7
#: A global solver can bound a scaled sum of squares no closer than its feasibility tolerance.
_ABSOLUTE_GAP = 1e-8

_Translation = tuple[MutableFit, Callable[[Copies], tuple[Array, str | None]]]
_TRANSLATIONS: WeakKeyDictionary[Evaluator, dict[Any, _Translation]] = WeakKeyDictionary()


class Routes:
    """Sends a batch's fits to its solver, for ``seconds`` in all. Each objective starts scaled to 1."""

    def __init__(self, rival: Rival, batch: Batch, fits: LeastSquares, seconds: float) -> None:
        self._rival, self._batch, self._fits = rival, batch, fits
        self._task, self._solver = batch.task, batch.task.solver
        self._deadline = monotonic() + seconds

    def solve(self, starts: LocalFits, warm: bool, **limits: Any) -> Answers:
        """The solver's answers. Starts that no time is left for stay as they are."""
        thetas, failures = starts.thetas.copy(), list[str | None]()
        size = _MOST_COPIES if warm and self._solver.takes_copies else 1
        for first in range(0, len(thetas), size):
            if monotonic() >= self._deadline:
                break
            chosen = np.arange(first, min(first + size, len(thetas)))
            if self._solver.backend.direct or self._solver.takes_copies:
                thetas[chosen], failure = self._by_steps(starts.take(chosen), warm)
            else:
                thetas[chosen], failure = self._as_model(starts.take(chosen), warm, limits)
            failures += [failure] * len(chosen)
        return thetas.clip(self._rival.low, self._rival.high), failures

    def _as_model(self, start: LocalFits, warm: bool, limits: dict[str, Any]) -> tuple[Array, str | None]:
        """A new Pyomo model. A solver without a persistent interface would read a kept one anew anyway."""
        task, row, scale = self._task, start.rows[0], start.values[0]
        assert task.problem is not None
        design = (task.points, task.weights, self._batch.targets[row])
        model = build_fit(task.problem, self._rival, *design, start.thetas[0], scale)
        outcome = self._solver.solve(
            suited(model, self._solver),
            time_limit=self._deadline - monotonic(),
            absolute_gap=max(float(self._batch.enough[row] / scale), _ABSOLUTE_GAP),
            warm=warm,
            **limits,
        )
        found = np.array([value(each) for each in model.parameters.values()])
        return found, outcome.message if outcome.termination in FAILURES else None

    def _by_steps(self, starts: LocalFits, warm: bool) -> tuple[Array, str | None]:
        """The solver sees steps from the start, in units that each change the objective by about itself.

        That is Marquardt's scaling. It makes the solver's tolerances independent of the bounds' widths.
        """
        low, high = (
            lower_limits(starts.thetas, self._rival.low, self._rival.evaluator.linear),
            self._rival.high,
        )
        slopes = _finite(self._fits.linearised(starts.thetas, starts.rows)[1])
        units = ((slopes**2).sum(axis=1) / starts.values[:, None] + (high - low) ** -2.0) ** -0.5
        units = np.where(units > 0, units, high - low)
        copies = Copies(0 * units, (low - starts.thetas) / units, (high - starts.thetas) / units)
        linearised = partial(self._linearised, starts, units)
        if self._solver.backend.direct:
            steps, failure = self._scipy(linearised, copies)
        else:
            found = self._as_mutable_model(starts, units, copies, warm)
            steps, failure = found or self._solver.minimise(partial(_expansion, linearised), copies, warm)
        thetas = np.where(steps - copies.low < _ON_BOUND, low, starts.thetas + units * steps)
        return np.where(copies.high - steps < _ON_BOUND, high, thetas), failure

    def _as_mutable_model(
        self, starts: LocalFits, units: Array, copies: Copies, warm: bool
    ) -> tuple[Array, None] | None:
        """The steps from a model that is built and translated once. None where the compiled rival must serve.

        That is so if it has states, which cost far more to write out than to solve for, and if the solver
        fails, as on the derivative of exp(-b/x) at x = 0, for which the compiled rival has the limit.
        """
        task, targets = self._task, self._batch.targets[starts.rows]
        if self._rival.evaluator.kind != "algebraic" or targets[0].size > _MOST_MEASUREMENTS:
            return None
        capacity = max(_LEAST_CAPACITY, 2 ** math.ceil(math.log2(len(task.points))))
        kept, key = _TRANSLATIONS.setdefault(self._rival.evaluator, {}), (capacity, warm, repr(self._solver))
        if key not in kept:
            assert task.problem is not None
            fit = MutableFit(task.problem, self._rival, capacity)
            kept[key] = fit, self._solver.translated(fit.model, fit.parameters, warm)
        fit, minimise = kept[key]
        settings = fit.settings(
            starts.thetas, units, task.weights / starts.values[:, None], targets, task.points
        )
        steps, failure = minimise(replace(copies, settings=settings))
        return None if failure else (steps, None)

    def _linearised(self, starts: LocalFits, units: Array, steps: Array) -> tuple[Array, Array]:
        """The scaled residuals after ``steps``, and their slopes by the steps."""
        thetas = (starts.thetas + units * steps).clip(self._rival.low, self._rival.high)
        r, slopes = self._fits.linearised(thetas, starts.rows)
        sizes = np.sqrt(starts.values)[:, None]
        return r / sizes, _finite(slopes * (units / sizes)[:, None])

    def _scipy(
        self, linearised: Callable[[Array], tuple[Array, Array]], copy: Copies
    ) -> tuple[Array, str | None]:
        from scipy.optimize import least_squares

        slopes: list[Array] = []

        def residuals(steps: Array) -> Array:
            r, jacobian = linearised(steps[None])
            slopes[:] = jacobian  # SciPy asks for them only at the point that it has just evaluated.
            return r[0]

        options = {"method": "dogbox", "x_scale": "jac", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-12}
        options |= self._solver.choice.options
        try:
            with inside_solver():
                bounds = (copy.low[0], copy.high[0])
                found = least_squares(residuals, copy.starts[0], lambda _: slopes[0], bounds, **options)
        except TypeError as error:
            raise SolverError(f"scipy refuses its options: {error}") from error
        except (ValueError, np.linalg.LinAlgError) as error:
            return copy.starts, str(error)
        return found.x[None], None


def _expansion(
    linearised: Callable[[Array], tuple[Array, Array]], steps: Array
) -> tuple[Array, Array, Array]:
    """The sums of squares rᵀr, their gradients 2Jᵀr, and the Hessians of Gauss and Newton, 2JᵀJ."""
    r, slopes = linearised(steps)
    return (r**2).sum(axis=1), 2 * (r[:, None] @ slopes)[:, 0], 2 * slopes.mT @ slopes


def _finite(slopes: Array) -> Array:
    return np.nan_to_num(slopes, posinf=0, neginf=0)
