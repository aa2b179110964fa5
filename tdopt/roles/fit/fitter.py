"""The role ``fit``: the rivals' best parameters for a design, from as many starts as the moment is worth."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, LocalFits, RivalMixture, Starts, pooled
from tdopt.criteria.reference import failure_advice
from tdopt.criteria.rival import BATCH, Rival
from tdopt.criteria.starts import screened_starts, sobol_starts, spread_starts
from tdopt.errors import InputError
from tdopt.evaluators.batches import send
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import Clock
from tdopt.roles.fit.batch import Batch, FitRequest
from tdopt.roles.fit.local import solve_batch
from tdopt.solvers.solver import Solver

#: Warm starts alone; with the paper's Sobol starts; with a few screened ones; with many.
Effort = Literal["warm", "sobol", "broad", "thorough"]

_PATIENCE = {"warm": 50, "sobol": 30, "broad": 100, "thorough": 500}
_NEGLIGIBLE = 1e-4


class Fitter:
    """``missed`` are fits that some check has turned up. Every multistart tries them too."""

    def __init__(self, criterion: Criterion, solver: Solver, clock: Clock, sobol_count: int = 9) -> None:
        self.criterion, self.solver, self._clock, self._sobol_count = criterion, solver, clock, sobol_count
        self.missed: list[Starts] = []
        self._seed = 0
        #: The most starts that one fit has had.
        self.most_starts = 0

    def fit(
        self,
        points: Array,
        weights: Array,
        near: Sequence[Starts],
        effort: Effort,
        regulariser: float = 0.0,
        beside: FittedDesign | None = None,
        tolerance: float = 0.0,
    ) -> FittedDesign:
        """Fit with ``regulariser`` added to every weight, and score with the weights as they are.

        A fit whose value is negligible ``beside`` another design's is not pursued to the end, and none is
        pursued beyond a relative ``tolerance``.
        """
        used, support = weights + regulariser > 0, weights > 0
        near = near if effort == "warm" else [*near, *self.missed[-3:]]
        self._seed += effort in ("broad", "thorough")
        # A trial step whose one fit falls this far is rejected whatever its exact value.
        share = 0.3 if tolerance and sum(each.size for each in self.criterion.rivals) == 1 else _NEGLIGIBLE
        local_fits = []
        with self._clock.solving("fit", self.solver), np.errstate(all="ignore"):
            for number, rival in enumerate(self.criterion.rivals):
                task = FitRequest(
                    self.solver,
                    None if self.solver.backend.direct else self.criterion.problem,
                    self._clock.allowance,
                    points[used],
                    weights[used] + regulariser,
                    tolerance,
                    _PATIENCE[effort],
                    exhaustive=effort == "thorough" and _budget(rival, used.sum(), effort)[1] >= 12,
                )
                enough = share * beside.local_fits[number].best().values if beside else np.zeros(rival.size)
                found = self._local_fits(rival, task, enough, [each[number] for each in near], effort)
                if regulariser:
                    found = found.best()
                    values = rival.distances(points[support], found.rows, found.thetas) @ weights[support]
                    found = LocalFits(found.rows, found.thetas, values)
                local_fits.append(found)
        return self.criterion.fit(points, weights, tuple(local_fits))

    def _local_fits(
        self,
        rival: Rival,
        task: FitRequest,
        enough: Array,
        warm: list[LocalFits | RivalMixture],
        effort: Effort,
    ) -> LocalFits:
        starts = [(each.rows, each.thetas) for each in warm]
        if not warm or (effort != "warm" and not rival.convex):
            starts.append(self._cold_starts(rival, task.points, task.weights, effort))
            if warm and task.exhaustive and (~rival.evaluator.linear).sum() > 1:
                starts.append(_pushed_to_bounds(rival, *starts[0]))
        rows, thetas = (np.concatenate(part) for part in zip(*starts, strict=True))
        is_warm = np.arange(len(rows)) < sum(len(each.rows) for each in warm)
        self.most_starts = max(self.most_starts, len(rows) // rival.size)
        found = self._solved(rival, Batch(task, rival.targets(task.points), enough, rows, thetas, is_warm))
        failed = np.flatnonzero(found.best().values == np.inf)
        if len(failed) and effort == "thorough":
            raise self._never_finite(rival, task.points, failed[0])
        return self._local_fits(rival, task, enough, warm, "thorough") if len(failed) else found

    def _cold_starts(
        self, rival: Rival, points: Array, weights: Array, effort: Effort
    ) -> tuple[Array, Array]:
        def in_every_row(vectors: Array) -> tuple[Array, Array]:
            return np.repeat(np.arange(rival.size), len(vectors)), np.tile(vectors, (rival.size, 1))

        if rival.convex:
            return in_every_row(np.clip(0.0, rival.low, rival.high)[None])
        if effort == "sobol":
            return in_every_row(sobol_starts(rival.low, rival.high, self._sobol_count))
        rows, starts = screened_starts(
            rival, points, weights, *_budget(rival, len(points), effort), self._seed % 4
        )
        if self._seed > 1 and effort != "thorough":
            return rows, starts
        more = in_every_row(self._guesses(rival))
        return np.r_[rows, more[0]], np.concatenate([starts, more[1]])

    def _guesses(self, rival: Rival) -> Array:
        """The rival's own values, and those of a reference's parameters with the same names."""
        models, free, guesses = self.criterion.problem.models, rival.evaluator.free, []
        for name in (rival.name, *(reference.name for reference in rival.references.values())):
            values = models[rival.name].values | models[name].values
            if all(each in values for each in free):
                guesses.append([values[each] for each in free])
        return np.array(guesses[:2]).reshape(-1, len(free))

    def _solved(self, rival: Rival, batch: Batch) -> LocalFits:
        """Whole rows go to the workers, so that the answer does not depend on how many there are."""
        workers, is_costly = self.criterion.workers, rival.evaluator.cost > 5
        pieces = min(rival.size, max(workers.count, -(-len(batch.rows) * len(batch.task.points) // BATCH)))
        # A lone fit of a costly model stays here, where its evaluations are shared out instead.
        is_sent = workers.parallel and (pieces > 1 or not (is_costly or batch.warm.all()))
        if pieces == 1 and not is_sent:
            return solve_batch(rival, batch)
        batches = [batch.piece(first, pieces) for first in range(pieces)]
        if is_sent:
            parts = send(workers, solve_batch, rival, rival.evaluator, batches)
        else:
            parts = [solve_batch(rival, each) for each in batches]
        rows = np.concatenate([part.rows * pieces + first for first, part in enumerate(parts)])
        found = LocalFits(rows, pooled(parts)[1], np.concatenate([part.values for part in parts]))
        return found.take(np.argsort(rows, kind="stable"))

    def _never_finite(self, rival: Rival, points: Array, row: int) -> InputError:
        """The error for a rival that has no finite distance at a design, whatever its parameters."""
        problem, thetas = self.criterion.problem, spread_starts(rival.low, rival.high, 32)
        failures = rival.distances(points, np.full(len(thetas), row), thetas) == np.inf
        worst = failures.sum(axis=0).argmax()
        means = rival.means(points[[worst]], thetas)[0][:, 0]
        broken = (~np.isfinite(means)).sum(axis=0)
        name, place = problem.responses[broken.argmax()], describe(problem.space.point(points[worst]))
        if 2 * broken.max() > len(thetas) or problem.noise.family == "normal":
            fault = f"the response '{name}' is not finite at {place}, for any parameters tried."
            fault += f" {failure_advice(rival.evaluator)}"
        else:
            fault = f"a mean lies outside the range of {problem.noise.family} noise at {place}, for any "
            fault += "parameters tried. Change the bounds, narrow the factors, or mend the formula."
        return problem.error(f"model '{rival.name}': {fault}", "models", rival.name, "responses", name)


def _pushed_to_bounds(rival: Rival, rows: Array, thetas: Array) -> tuple[Array, Array]:
    """The starts with one parameter after another at either bound, where samples rarely get."""
    masks = np.eye(len(rival.low), dtype=bool)[~rival.evaluator.linear]
    pushed = np.concatenate([np.where(masks[:, None], end, thetas) for end in (rival.low, rival.high)])
    return np.tile(rows, len(pushed)), pushed.reshape(-1, len(rival.low))


def _budget(rival: Rival, points: int, effort: Effort) -> tuple[int, int]:
    """How many trials to screen and how many starts to keep, from the model's cost in microseconds."""
    curved = max(1, int((~rival.evaluator.linear).sum()))
    trial = points * (rival.evaluator.cost + 0.02 * rival.size)
    start = 30 * points * rival.size * (rival.evaluator.cost + 0.1) * (1 + len(rival.low) / 2)
    if effort != "thorough":
        return int(np.clip(2_000 / trial, 16 + 4 * curved, 128)), int(np.clip(5_000 / start, 1, 4))
    most = 256 if curved == 1 else 512
    return int(np.clip(30_000 / trial, 32 + 16 * curved, most)), int(
        np.clip(100_000 / start, 3, 16 + 4 * curved)
    )
