"""The role ``fit``: the rivals' best parameters for a design, from as many starts as the moment is worth."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, LocalFits, Starts, pooled
from tdopt.criteria.reference import failure_advice, measurement
from tdopt.criteria.regression import MOST_FITS, DesignRegression
from tdopt.criteria.rival import BATCH, Rival
from tdopt.criteria.starts import promising, sobol_starts, spread_starts, trial_vectors
from tdopt.errors import InputError
from tdopt.evaluators.batches import send
from tdopt.numerics import effort
from tdopt.numerics.arrays import Array, thinned
from tdopt.roles.clock import Clock
from tdopt.roles.fit.batch import Batch, FitRequest
from tdopt.roles.fit.global_fit import MOST_STEPS, GlobalFits, search_globally
from tdopt.roles.fit.local import solve_batch
from tdopt.solvers.solver import Solver, built_in
from tdopt.solvers.tally import open_tally, tallied

#: Warm starts alone; with the paper's Sobol starts; with a few screened ones; or the global search.
Effort = Literal["warm", "sobol", "broad", "thorough"]

#: The steps that a descent may take. Only the global search must see every one to its end.
_PATIENCE = {"warm": 50, "sobol": 30, "broad": 60, "thorough": MOST_STEPS}
#: A fit that falls to this share of another design's has shown that its own design is worthless.
_NEGLIGIBLE = 1e-4
#: How many earlier fits of a rival are screened again in every look at other basins.
_REMEMBERED = 400
#: The local fits that are tracked for a rival that oscillates. A design must fend off them all at once.
_MOST_ALIASES = 60
#: The rows of a prior that go together to a solver that takes many fits as one.
_ROWS_AT_ONCE = 64


class Fitter:
    """Fits the rivals of ``criterion`` to designs, and remembers the basins that it has seen.

    ``missed`` are fits that some check has turned up. Every multistart tries the latest of them too.
    """

    def __init__(
        self, criterion: Criterion, solver: Solver, clock: Clock, sobol_count: int = 9, screening: bool = True
    ) -> None:
        self.criterion, self.solver, self._clock = criterion, solver, clock
        self._sobol_count, self._screening = sobol_count, screening
        self._random = np.random.default_rng(0)
        self._seen = {rival.name: np.empty((0, len(rival.low))) for rival in criterion.rivals}
        self.missed: list[Starts] = []
        #: The rivals in which the global search has found a frequency, and can afford to scan it often.
        self.oscillating: set[str] = set()
        #: For every rival in which it has found one, the frequency's name.
        self.frequencies: dict[str, str] = {}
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
        rejected: float = _NEGLIGIBLE,
    ) -> FittedDesign:
        """Fit with ``regulariser`` added to every weight, and score with the weights as they are.

        No fit is pursued beyond a relative ``tolerance``, nor once it is negligible ``beside`` another
        design's. If it is the problem's only one, the share ``rejected`` of that counts as negligible.
        """
        used, support, rivals = weights + regulariser > 0, weights > 0, self.criterion.rivals
        near = near if effort == "warm" else [*near, *self.missed[-3:]]
        share = rejected if sum(each.size for each in rivals) == 1 else _NEGLIGIBLE
        local_fits, doubts = [], list[str]()
        with self._clock.solving("fit", self.solver), np.errstate(all="ignore"):
            for number, rival in enumerate(rivals):
                task = FitRequest(
                    self.solver,
                    None if self.solver.backend.direct else self.criterion.problem,
                    self._clock.allowance,
                    points[used],
                    weights[used] + regulariser,
                    tolerance,
                    _PATIENCE[effort],
                    exhaustive=effort == "thorough",
                    screening=self._screening or effort != "sobol",
                    final=effort == "thorough",
                    most_fits=_MOST_ALIASES if rival.name in self.oscillating else MOST_FITS,
                )
                enough = share * beside.local_fits[number].best().values if beside else np.zeros(rival.size)
                nothing = np.empty(0, dtype=int), np.empty((0, len(rival.low)))
                rows, thetas = pooled(each[number] for each in near) if near else nothing
                batch = Batch(task, rival.targets(task.points), enough, rows, thetas, rows >= 0)
                found = self._local_fits(rival, batch, effort, doubts)
                if regulariser:
                    found = found.best()
                    values = rival.distances(points[support], found.rows, found.thetas) @ weights[support]
                    found = LocalFits(found.rows, found.thetas, values)
                local_fits.append(found)
        self._clock.check()  # A descent that time has cut short overstates the value.
        fit = self.criterion.fit(points, weights, tuple(local_fits))
        return replace(fit, doubts=tuple(doubts)) if doubts else fit

    def _local_fits(self, rival: Rival, warm: Batch, kind: Effort, doubts: list[str]) -> LocalFits:
        """The fits from the starts in ``warm`` and from as many others as ``kind`` asks for."""
        is_warm = len(warm.rows) > 0
        if kind == "thorough" and not rival.convex:
            searched = self._searched(rival, warm)
            doubts += _doubts(rival, searched)
            found = searched.fits
        elif is_warm and (kind == "warm" or rival.convex):
            found = self._solved(rival, warm)
        else:
            rows, cold = self._cold_starts(rival, warm, kind)
            rows, starts = np.concatenate([warm.rows, rows]), np.concatenate([warm.starts, cold])
            self.most_starts = max(self.most_starts, len(rows) // rival.size)
            flags = np.arange(len(rows)) < len(warm.rows)
            found = self._solved(rival, replace(warm, rows=rows, starts=starts, warm=flags))
        failed = np.flatnonzero(found.best().values == np.inf)
        if len(failed) and kind == "thorough":
            raise self._never_finite(rival, warm.task.points, failed[0])
        return self._local_fits(rival, warm, "thorough", doubts) if len(failed) else found

    def _cold_starts(self, rival: Rival, warm: Batch, kind: Effort) -> tuple[Array, Array]:
        def in_every_row(vectors: Array) -> tuple[Array, Array]:
            return np.repeat(np.arange(rival.size), len(vectors)), np.tile(vectors, (rival.size, 1))

        if rival.convex:
            return in_every_row(np.clip(0.0, rival.low, rival.high)[None])
        if kind == "sobol":
            return in_every_row(sobol_starts(rival.low, rival.high, self._sobol_count))
        regression = DesignRegression(rival, warm.task.points, warm.task.weights, warm.targets)
        count, keep = effort.quick_look(regression.size, misled=bool(self.missed) or not len(warm.rows))
        parents = np.vstack([thinned(warm.starts, 8), self._guesses(rival)])
        trials = trial_vectors(regression, self._random, count, parents)
        starts = promising(regression, np.vstack([trials, self._seen[rival.name][:count]]), keep)
        return starts.rows, starts.thetas

    def _searched(self, rival: Rival, warm: Batch) -> GlobalFits:
        """The global search. It is always tdopt's own: a named solver then starts from its fits."""
        task = warm.task
        own = task if self.solver.backend.batched else replace(task, solver=built_in("fit"), problem=None)

        def descend(starts: LocalFits, flags: Array, task: FitRequest = own) -> LocalFits:
            task = replace(task, seconds=self._clock.allowance)
            return self._solved(
                rival, replace(warm, task=task, rows=starts.rows, starts=starts.thetas, warm=flags)
            )

        regression = DesignRegression(rival, task.points, task.weights, warm.targets)
        regression.most_fits = task.most_fits
        regression.allow(self._clock.allowance)
        known = LocalFits(warm.rows, warm.starts, np.zeros(len(warm.rows)))
        found = search_globally(regression, known, self._guesses(rival), self._random, descend)
        if own is not task:
            found = replace(found, fits=descend(found.fits, found.fits.rows >= 0, task))
        if found.frequency:
            self.frequencies[rival.name] = found.frequency
        if found.aliases is not None and rival.evaluator.cost <= effort.COSTLY_ROW:
            self.oscillating.add(rival.name)
        latest = thinned(found.thetas, 24) if found.aliases is None else found.aliases
        self._seen[rival.name] = np.vstack([latest, self._seen[rival.name]])[:_REMEMBERED]
        self.most_starts = max(self.most_starts, found.starts)
        return found

    def _guesses(self, rival: Rival) -> Array:
        """The rival's own values, and those of a reference's parameters with the same names. NaN for none."""
        models, free = self.criterion.problem.models, rival.evaluator.free
        names = dict.fromkeys([rival.name, *(each.name for each in rival.references.values())])
        values = [models[rival.name].values | models[name].values for name in names]
        guesses = np.array([[each.get(name, np.nan) for name in free] for each in values])
        return guesses[~np.isnan(guesses).all(axis=1)][:2]

    def _solved(self, rival: Rival, batch: Batch) -> LocalFits:
        """Whole rows go to the workers, so that the answer does not depend on how many there are."""
        workers, is_costly = self.criterion.workers, rival.evaluator.cost > effort.COSTLY_ROW
        # A solver that takes many fits as one rounds them together, so its pieces ignore the workers.
        ways = -(-rival.size // _ROWS_AT_ONCE) if batch.task.solver.takes_copies else workers.count
        pieces = min(rival.size, max(ways, -(-len(batch.rows) * len(batch.task.points) // BATCH)))
        # A lone fit of a costly model stays here, where its evaluations are shared out instead.
        is_sent = workers.parallel and (pieces > 1 or not (is_costly or batch.warm.all()))
        if pieces == 1 and not is_sent:
            return solve_batch(rival, batch)
        batches = [batch.piece(first, pieces) for first in range(pieces)]
        if is_sent:
            pairs = send(workers, partial(tallied, solve_batch), rival, rival.evaluator, batches)
            for _, tally in pairs:
                open_tally().add(tally, min(len(pairs), workers.count))
            parts = [part for part, _ in pairs]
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
        name, place = measurement(problem, points[worst], broken.argmax())
        if 2 * broken.max() > len(thetas) or problem.noise.family == "normal":
            fault = f"the response '{name}' is not finite at {place}, for any parameters tried."
            fault += f" {failure_advice(rival.evaluator)}"
        else:
            fault = f"a mean lies outside the range of {problem.noise.family} noise at {place}, for any "
            fault += "parameters tried. Change the bounds, narrow the factors, or mend the formula."
        return problem.error(f"model '{rival.name}': {fault}", "models", rival.name, "responses", name)


def _doubts(rival: Rival, found: GlobalFits) -> list[str]:
    if found.unsettled:
        low, high = (bound[rival.evaluator.free.index(found.unsettled)] for bound in (rival.low, rival.high))
        return [
            f"Model '{rival.name}' has more local fits than can be searched, so the value may be overstated. "
            f"Narrow the bounds [{low:g}, {high:g}] of its parameter '{found.unsettled}'."
        ]
    if found.cut_short:
        return [
            f"Time cut short the search for fits of model '{rival.name}', so the value may be overstated."
        ]
    return []
