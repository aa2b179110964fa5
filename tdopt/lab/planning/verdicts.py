"""The chances of a right, a wrong and no verdict: a plan simulated under each model, and analysed each time.

Power is the chance of one rejection, if the reference is true. A verdict takes more, and the rival may be the
true one. So these chances come from the rule that ``analyze`` itself applies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tdopt import limits
from tdopt.checks import count
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import paired
from tdopt.lab.analysis.data import Data
from tdopt.lab.analysis.estimation import fitting_bounds
from tdopt.lab.analysis.repeats import winners
from tdopt.lab.planning.exact.exchange import Exact
from tdopt.lab.planning.result import VerdictChances
from tdopt.lab.simulation.scatter import Scatter
from tdopt.lab.watch import Watch
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.results.curves.models import of_sample

#: Experiments are analysed in batches of so many measurements at most, to bound the memory.
_MOST_VALUES = 1_000_000
#: The first batch under a time limit, from which they double, and the largest, after which there is news.
_FIRST_BATCH, _LARGEST_BATCH = 10, 500
#: No batch is begun after this share of the time limit.
_UNTIL = 0.9


@dataclass(eq=False)
class _Truth:
    """A model at one of the rows of ``parameters``, drawn by their ``shares``, and the verdicts so far."""

    model: str
    fitted_to: str | None
    evaluator: Evaluator
    parameters: Array
    shares: Array
    verdicts: list[str | None] = field(default_factory=list)

    def chances(self) -> VerdictChances:
        total, right, none = len(self.verdicts), self.verdicts.count(self.model), self.verdicts.count(None)
        shares = (right / total, (total - right - none) / total, none / total)
        return VerdictChances(self.model, self.fitted_to, *shares, total)


class Simulation:
    """A plan's samples, with those of the ``past`` runs, which are simulated anew like the others."""

    def __init__(self, problem: Problem, criterion: Criterion, exact: Exact, past: Data | None) -> None:
        self._problem, self._truths = problem, list(_truths(criterion, exact.fit))
        samples = problem.space.samples(exact.points)
        total, each = int(exact.counts.sum()), samples.shape[1]
        count(total * each, "the number of samples to simulate", limits.TABLE_ROWS)
        self._rows = np.repeat(samples, exact.counts, axis=0).reshape(total * each, -1)
        self._runs = np.repeat(np.arange(total), each)
        self._lost = np.zeros((total * each, len(problem.responses)), dtype=bool)
        if past is not None:
            self._rows = np.r_[self._rows, past.points[past.setting]]
            self._runs, self._lost = (
                np.r_[self._runs, total + past.run],
                np.r_[self._lost, np.isnan(past.values)],
            )

    def chances(self, experiments: int, level: float, seed: int, watch: Watch) -> tuple[VerdictChances, ...]:
        """The models take turns, so that each has had its share if time runs out."""
        draws = [
            self._experiments(truth, np.random.default_rng([seed, k])) for k, truth in enumerate(self._truths)
        ]
        largest = int(np.clip(_MOST_VALUES / self._lost.size, 1, _LARGEST_BATCH))
        done, batch = 0, _FIRST_BATCH if watch.limit < np.inf else largest
        with watch.optional():
            while done < experiments and not (done and watch.is_past(_UNTIL)):
                batch = min(batch, largest, experiments - done)
                for truth, drawn in zip(self._truths, draws, strict=True):
                    watch.say(f"simulating '{truth.model}': {done:,} of {experiments:,} experiments")
                    values = np.array([next(drawn) for _ in range(batch)])
                    truth.verdicts += winners(self._problem, self._rows, values, self._runs, level)
                done, batch = done + batch, 2 * batch
        return tuple(truth.chances() for truth in self._truths) if done else ()

    def _experiments(self, truth: _Truth, random: np.random.Generator) -> Iterator[Array]:
        """The measurements (sample, response) of one experiment after another."""
        settings, which = np.unique(self._rows, axis=0, return_inverse=True)
        scatter, last = None, -1
        while True:
            row = random.choice(len(truth.shares), p=truth.shares)
            if scatter is None or row != last:
                means = truth.evaluator.values(paired(settings, truth.parameters[[row]]))[which.ravel()]
                scatter, last = Scatter(self._problem, self._rows, self._runs, means), row
            yield np.where(self._lost, np.nan, scatter.draw(random))


def simulation_notes(
    problem: Problem, chances: tuple[VerdictChances, ...], experiments: int
) -> Iterator[str]:
    """What a reader of the ``chances`` must know."""
    if not chances:
        yield "There was no time to simulate the plan."
    elif (done := min(each.experiments for each in chances)) < experiments:
        yield f"There was time for {done:,} of the {experiments:,} simulated experiments."
    for name, model in problem.models.items():
        if model.parameters and not fitting_bounds(model):
            yield (
                f"'{name}' has no bounds to fit, so 'analyze' never names another model over it. To fit a "
                "parameter, write {value: ..., bounds: [low, high]}."
            )


def _truths(criterion: Criterion, fit: FittedDesign) -> Iterator[_Truth]:
    """Each reference at its values or prior, and each other rival where it is hardest to tell from one."""
    rivals = {
        rival.name: (rival, each.best()) for rival, each in zip(criterion.rivals, fit.local_fits, strict=True)
    }
    for name in criterion.problem.models:
        if reference := criterion.references.get(name):
            yield _Truth(name, None, of_sample(reference.evaluator), reference.parameters, reference.shares)
        elif name in rivals:
            rival, best = rivals[name]
            nearest = min(rival.references, key=lambda k: fit.comparison_values[k])
            rows, evaluator = rival.comparison == nearest, of_sample(rival.evaluator)
            fitted_to = rival.references[nearest].name if len(rival.low) else None
            yield _Truth(name, fitted_to, evaluator, best.thetas[rows], rival.shares[rows])
