"""The role ``fit``: the rivals' best parameters for a design, from as many starts as the moment is worth."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from tdopt.errors import InputError
from tdopt.numerics.batches import send
from tdopt.numerics.criterion import Criterion
from tdopt.numerics.fits import Blend, Branches, Fit, Starts, pooled
from tdopt.numerics.reference import failure_advice
from tdopt.numerics.rivalry import BATCH, Rivalry
from tdopt.numerics.starts import screened_starts, sobol_starts, spread_starts
from tdopt.problem.checks import Array, describe
from tdopt.solvers.roles.ledger import Ledger
from tdopt.solvers.roles.local_fits import Batch, Task, solve_batch
from tdopt.solvers.solver import Solver

#: Warm starts alone; with the paper's Sobol starts; with a few screened ones; with many.
Effort = Literal["warm", "sobol", "broad", "thorough"]

_PATIENCE = {"warm": 50, "sobol": 30, "broad": 100, "thorough": 500}
_NEGLIGIBLE = 1e-4


class Fitter:
    """``leads`` are fits that some check has turned up. Every multistart tries them too."""

    def __init__(self, criterion: Criterion, solver: Solver, ledger: Ledger, sobol_count: int = 9) -> None:
        self.criterion, self.solver, self._ledger, self._sobol_count = criterion, solver, ledger, sobol_count
        self.leads: list[Starts] = []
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
        beside: Fit | None = None,
        tolerance: float = 0.0,
    ) -> Fit:
        """Fit with ``regulariser`` added to every weight, and score with the weights as they are.

        A fit whose value is negligible ``beside`` another design's is not pursued to the end, and none is
        pursued beyond a relative ``tolerance``.
        """
        used, support = weights + regulariser > 0, weights > 0
        near = near if effort == "warm" else [*near, *self.leads[-3:]]
        self._seed += effort in ("broad", "thorough")
        # A trial step whose one fit falls this far is rejected whatever its exact value.
        share = 0.3 if tolerance and sum(each.size for each in self.criterion.rivalries) == 1 else _NEGLIGIBLE
        branches = []
        with self._ledger.solving("fit", self.solver), np.errstate(all="ignore"):
            for number, rivalry in enumerate(self.criterion.rivalries):
                task = Task(
                    self.solver,
                    None if self.solver.backend.direct else self.criterion.problem,
                    self._ledger.allowance,
                    points[used],
                    weights[used] + regulariser,
                    tolerance,
                    _PATIENCE[effort],
                    exhaustive=effort == "thorough" and _budget(rivalry, used.sum(), effort)[1] >= 12,
                )
                enough = share * beside.branches[number].best().values if beside else np.zeros(rivalry.size)
                found = self._branches(rivalry, task, enough, [each[number] for each in near], effort)
                if regulariser:
                    found = found.best()
                    values = rivalry.distances(points[support], found.rows, found.thetas) @ weights[support]
                    found = Branches(found.rows, found.thetas, values)
                branches.append(found)
        return self.criterion.fit(points, weights, tuple(branches))

    def _branches(
        self, rivalry: Rivalry, task: Task, enough: Array, warm: list[Branches | Blend], effort: Effort
    ) -> Branches:
        starts = [(each.rows, each.thetas) for each in warm]
        if not warm or (effort != "warm" and not rivalry.convex):
            starts.append(self._cold_starts(rivalry, task.points, task.weights, effort))
            if warm and task.exhaustive and (~rivalry.evaluator.linear).sum() > 1:
                starts.append(_pushed_to_bounds(rivalry, *starts[0]))
        rows, thetas = (np.concatenate(part) for part in zip(*starts, strict=True))
        is_warm = np.arange(len(rows)) < sum(len(each.rows) for each in warm)
        self.most_starts = max(self.most_starts, len(rows) // rivalry.size)
        found = self._solved(
            rivalry, Batch(task, rivalry.targets(task.points), enough, rows, thetas, is_warm)
        )
        failed = np.flatnonzero(found.best().values == np.inf)
        if len(failed) and effort == "thorough":
            raise self._never_finite(rivalry, task.points, failed[0])
        return self._branches(rivalry, task, enough, warm, "thorough") if len(failed) else found

    def _cold_starts(
        self, rivalry: Rivalry, points: Array, weights: Array, effort: Effort
    ) -> tuple[Array, Array]:
        def in_every_row(vectors: Array) -> tuple[Array, Array]:
            return np.repeat(np.arange(rivalry.size), len(vectors)), np.tile(vectors, (rivalry.size, 1))

        if rivalry.convex:
            return in_every_row(np.clip(0.0, rivalry.low, rivalry.high)[None])
        if effort == "sobol":
            return in_every_row(sobol_starts(rivalry.low, rivalry.high, self._sobol_count))
        rows, starts = screened_starts(
            rivalry, points, weights, *_budget(rivalry, len(points), effort), self._seed % 4
        )
        if self._seed > 1 and effort != "thorough":
            return rows, starts
        more = in_every_row(self._guesses(rivalry))
        return np.r_[rows, more[0]], np.concatenate([starts, more[1]])

    def _guesses(self, rivalry: Rivalry) -> Array:
        """The rival's own values, and those of a reference's parameters with the same names."""
        models, free, guesses = self.criterion.problem.models, rivalry.evaluator.free, []
        for name in (rivalry.name, *(reference.name for reference in rivalry.references.values())):
            values = models[rivalry.name].values | models[name].values
            if all(each in values for each in free):
                guesses.append([values[each] for each in free])
        return np.array(guesses[:2]).reshape(-1, len(free))

    def _solved(self, rivalry: Rivalry, batch: Batch) -> Branches:
        """Whole rows go to the workers, so that the answer does not depend on how many there are."""
        workers, is_costly = self.criterion.workers, rivalry.evaluator.cost > 5
        pieces = min(rivalry.size, max(workers.count, -(-len(batch.rows) * len(batch.task.points) // BATCH)))
        # A lone fit of a costly model stays here, where its evaluations are shared out instead.
        is_sent = workers.parallel and (pieces > 1 or not (is_costly or batch.warm.all()))
        if pieces == 1 and not is_sent:
            return solve_batch(rivalry, batch)
        batches = [batch.piece(first, pieces) for first in range(pieces)]
        if is_sent:
            parts = send(workers, solve_batch, rivalry, rivalry.evaluator, batches)
        else:
            parts = [solve_batch(rivalry, each) for each in batches]
        rows = np.concatenate([part.rows * pieces + first for first, part in enumerate(parts)])
        found = Branches(rows, pooled(parts)[1], np.concatenate([part.values for part in parts]))
        return found.take(np.argsort(rows, kind="stable"))

    def _never_finite(self, rivalry: Rivalry, points: Array, row: int) -> InputError:
        """The error for a rival that has no finite distance at a design, whatever its parameters."""
        problem, thetas = self.criterion.problem, spread_starts(rivalry.low, rivalry.high, 32)
        failures = rivalry.distances(points, np.full(len(thetas), row), thetas) == np.inf
        worst = failures.sum(axis=0).argmax()
        means = rivalry.means(points[[worst]], thetas)[0][:, 0]
        broken = (~np.isfinite(means)).sum(axis=0)
        name, place = problem.responses[broken.argmax()], describe(problem.space.point(points[worst]))
        if 2 * broken.max() > len(thetas) or problem.noise.family == "normal":
            fault = f"the response '{name}' is not finite at {place}, for any parameters tried."
            fault += f" {failure_advice(rivalry.evaluator)}"
        else:
            fault = f"a mean lies outside the range of {problem.noise.family} noise at {place}, for any "
            fault += "parameters tried. Change the bounds, narrow the factors, or mend the formula."
        return problem.error(f"model '{rivalry.name}': {fault}", "models", rivalry.name, "responses", name)


def _pushed_to_bounds(rivalry: Rivalry, rows: Array, thetas: Array) -> tuple[Array, Array]:
    """The starts with one parameter after another at either bound, where samples rarely get."""
    masks = np.eye(len(rivalry.low), dtype=bool)[~rivalry.evaluator.linear]
    pushed = np.concatenate([np.where(masks[:, None], end, thetas) for end in (rivalry.low, rivalry.high)])
    return np.tile(rows, len(pushed)), pushed.reshape(-1, len(rivalry.low))


def _budget(rivalry: Rivalry, points: int, effort: Effort) -> tuple[int, int]:
    """How many trials to screen and how many starts to keep, from the model's cost in microseconds."""
    curved = max(1, int((~rivalry.evaluator.linear).sum()))
    trial = points * (rivalry.evaluator.cost + 0.02 * rivalry.size)
    start = 30 * points * rivalry.size * (rivalry.evaluator.cost + 0.1) * (1 + len(rivalry.low) / 2)
    if effort != "thorough":
        return int(np.clip(2_000 / trial, 16 + 4 * curved, 128)), int(np.clip(5_000 / start, 1, 4))
    most = 256 if curved == 1 else 512
    return int(np.clip(30_000 / trial, 32 + 16 * curved, most)), int(
        np.clip(100_000 / start, 3, 16 + 4 * curved)
    )
