"""The role ``fit``: the rivals' best parameters for a design, from as many starts as the moment is worth."""

from collections.abc import Sequence
from itertools import pairwise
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
from tdopt.solvers.roles.local_fits import Batch, solve_batch
from tdopt.solvers.solver import Solver

#: Warm starts alone; with the paper's Sobol starts; with a few screened ones; with many.
Effort = Literal["warm", "sobol", "broad", "thorough"]
#: Points, weights, and for each row the value that is low enough.
_Design = tuple[Array, Array, Array]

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
    ) -> Fit:
        """Fit with ``regulariser`` added to every weight, and score with the weights as they are.

        A fit whose value is negligible ``beside`` another design's is not pursued to the end.
        """
        used, support = weights + regulariser > 0, weights > 0
        near = near if effort == "warm" else [*near, *self.leads[-3:]]
        self._seed += effort in ("broad", "thorough")
        branches = []
        with self._ledger.solving("fit", self.solver), np.errstate(all="ignore"):
            for number, rivalry in enumerate(self.criterion.rivalries):
                enough = (
                    _NEGLIGIBLE * beside.branches[number].best().values if beside else np.zeros(rivalry.size)
                )
                design = (points[used], weights[used] + regulariser, enough)
                found = self._branches(rivalry, design, [each[number] for each in near], effort)
                if regulariser:
                    found = found.best()
                    values = rivalry.distances(points[support], found.rows, found.thetas) @ weights[support]
                    found = Branches(found.rows, found.thetas, values)
                branches.append(found)
        return self.criterion.fit(points, weights, tuple(branches))

    def _branches(
        self, rivalry: Rivalry, design: _Design, warm: list[Branches | Blend], effort: Effort
    ) -> Branches:
        points, weights, _ = design
        rows, starts = pooled(warm) if warm else (np.empty(0, dtype=int), np.empty((0, len(rivalry.low))))
        known = len(rows)
        if not warm or (effort != "warm" and not rivalry.convex):
            cold = self._cold_starts(rivalry, points, weights, effort)
            rows, starts = np.r_[rows, cold[0]], np.concatenate([starts, cold[1]])
        exhaustive = effort == "thorough" and _budget(rivalry, len(points), effort)[1] >= 12
        if known and exhaustive and not rivalry.convex:
            more = _pushed_to_bounds(rivalry, warm[0].rows, warm[0].thetas)
            rows, starts = np.r_[rows, more[0]], np.concatenate([starts, more[1]])
        self.most_starts = max(self.most_starts, len(rows) // rivalry.size)
        found = self._solved(
            rivalry, design, (rows, starts, np.arange(len(rows)) < known), (_PATIENCE[effort], exhaustive)
        )
        failed = np.flatnonzero(found.best().values == np.inf)
        if len(failed) and effort == "thorough":
            raise self._never_finite(rivalry, points, failed[0])
        return self._branches(rivalry, design, warm, "thorough") if len(failed) else found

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

    def _solved(
        self, rivalry: Rivalry, design: _Design, starts: tuple[Array, Array, Array], care: tuple[int, bool]
    ) -> Branches:
        """Whole rows go to the workers, so that the answer does not depend on how many there are."""
        (points, weights, enough), (rows, thetas, warm) = design, starts
        workers, targets = self.criterion.workers, rivalry.targets(points)
        problem = None if self.solver.backend.direct else self.criterion.problem
        pieces = min(rivalry.size, max(workers.count, -(-len(rows) * len(points) // BATCH)))
        edges, batches = np.linspace(0, rivalry.size, pieces + 1).astype(int), []
        for first, last in pairwise(edges):
            own, span = (first <= rows) & (rows < last), slice(first, last)
            piece = (targets[span], rows[own] - first, thetas[own], warm[own], enough[span])
            batches.append(
                Batch(self.solver, problem, self._ledger.allowance, points, weights, *piece, *care)
            )
        # A lone fit of a costly model stays here, where its evaluations are shared out instead.
        if workers.parallel and (pieces > 1 or (rivalry.evaluator.cost <= 5 and not warm.all())):
            parts = send(workers, solve_batch, rivalry, rivalry.evaluator, batches)
        else:
            parts = [solve_batch(rivalry, batch) for batch in batches]
        rows = np.concatenate([part.rows + first for part, first in zip(parts, edges, strict=False)])
        return Branches(rows, pooled(parts)[1], np.concatenate([part.values for part in parts]))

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
    return int(np.clip(30_000 / trial, 32 + 16 * curved, 512)), int(
        np.clip(100_000 / start, 3, 16 + 4 * curved)
    )
