"""A problem compiled for evaluation."""

from collections.abc import Callable, Iterator
from copy import copy

import numpy as np

from tdopt.criteria.fits import FittedDesign, LocalFits, Mixture, RivalMixture
from tdopt.criteria.reference import Reference
from tdopt.criteria.residuals import Residuals
from tdopt.criteria.rival import Rival
from tdopt.errors import within
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.compile import compile_model
from tdopt.evaluators.region import Region
from tdopt.evaluators.region.segments import fixed_breaks
from tdopt.numerics.arrays import Array
from tdopt.parallel.workers import Workers
from tdopt.problem.problem import Problem


class Criterion:
    """A design's value is the least entry of ``objectives @ comparison_values``.

    A weighted sum has one objective. Maximin has one for each comparison, and needs ``against``.
    """

    def __init__(self, problem: Problem, workers: Workers | None = None) -> None:
        self.problem, self.workers = problem, workers or Workers()
        self.region = Region(problem.space)
        self.residuals = Residuals(problem)
        self.objectives = np.array([[comparison.weight for comparison in problem.comparisons]], dtype=float)
        #: The indices of the comparisons that are fitted.
        self.compared = tuple(range(len(problem.comparisons)))
        self.references: dict[str, Reference] = {}
        self._rival_evaluators: dict[str, Evaluator] = {}
        for comparison in problem.comparisons:
            name, prior = comparison.reference, problem.models[comparison.reference].prior
            if name not in self.references:
                self.references[name] = self._reference(
                    name, self._compiled(name, prior.names if prior else ())
                )
            name = comparison.rival
            if name not in self._rival_evaluators:
                self._rival_evaluators[name] = self._compiled(name, tuple(problem.models[name].bounds))
        self._pair_up()
        self.region.cut(
            fixed_breaks(problem, self.region.sample, [(m.name, m.evaluator) for m in self.models])
        )

    def alone(self, comparison: int) -> "Criterion":
        """The criterion of one comparison."""
        single = copy(self)
        single.objectives, single.compared = (
            np.eye(len(self.problem.comparisons))[[comparison]],
            (comparison,),
        )
        single._pair_up()
        return single

    def against(self, optima: Array) -> "Criterion":
        """The least efficiency, given each comparison's own optimum. An infinite one takes no part."""
        maximin = copy(self)
        maximin.objectives = np.diag(1 / optima)[np.isfinite(optima)]
        return maximin

    def remeshed(self, change: Callable[[Reference | Rival], Evaluator]) -> "Criterion":
        """This criterion with the evaluator that ``change`` gives each model, or itself if none is new."""
        references = {name: change(reference) for name, reference in self.references.items()}
        rivals = self._rival_evaluators | {rival.name: change(rival) for rival in self.rivals}
        stale = [
            name for name, reference in self.references.items() if reference.evaluator is not references[name]
        ]
        if not stale and all(rivals[name] is self._rival_evaluators[name] for name in rivals):
            return self
        other = copy(self)
        other.references = self.references | {name: self._reference(name, references[name]) for name in stale}
        other._rival_evaluators = rivals
        other._pair_up()
        return other

    @property
    def models(self) -> list[Reference | Rival]:
        """Each model in use, in each of its roles."""
        used = {self.problem.comparisons[index].reference for index in self.compared}
        return [*(each for name, each in self.references.items() if name in used), *self.rivals]

    @property
    def cost(self) -> float:
        """Microseconds for the sensitivity at one point."""
        rivals = sum(rival.size * rival.evaluator.cost for rival in self.rivals)
        return rivals + sum(len(each.shares) * each.evaluator.cost for each in self.references.values())

    @property
    def precision(self) -> float:
        """The relative noise in the roughest model."""
        return max(rival.precision for rival in self.rivals)

    def fit(self, points: Array, weights: Array, local_fits: tuple[LocalFits, ...]) -> FittedDesign:
        """The design with these local fits, and the value that follows."""
        values, by_rival = np.zeros(len(self.problem.comparisons)), []
        for rival, each in zip(self.rivals, local_fits, strict=True):
            best = each.best()
            values += np.bincount(rival.comparison, rival.shares * best.values, len(values))
            by_rival.append(RivalMixture(best.rows, best.thetas, np.ones(rival.size)))
        scores = self.objectives @ values
        mixture = Mixture(tuple(by_rival), self.objectives[scores.argmin()])
        return FittedDesign(points, weights, local_fits, values, float(scores.min()), mixture)

    def terms(self, mixture: Mixture) -> Iterator[tuple[Rival, Array, Array, Array]]:
        """For each rival, the rows, parameter vectors and coefficients that count in ``mixture``."""
        for rival, mixed in zip(self.rivals, mixture.by_rival, strict=True):
            coefficients = (mixture.emphasis[rival.comparison] * rival.shares)[mixed.rows] * mixed.shares
            counts = coefficients > 0
            if counts.any():
                yield rival, mixed.rows[counts], mixed.thetas[counts], coefficients[counts]

    def sensitivity(self, points: Array, mixture: Mixture) -> Array:
        """The mixed distance at each point. Less a design's value, it is the directional derivative."""
        total = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for rival, rows, thetas, coefficients in self.terms(mixture):
                blocks = rival.distance_blocks(points, rows, thetas)
                total += np.concatenate([coefficients @ block for block in blocks])
        return total

    def _compiled(self, name: str, free: tuple[str, ...]) -> Evaluator:
        with within("models", name, subject=f"model '{name}'"):
            return compile_model(self.problem, name, free)

    def _reference(self, name: str, evaluator: Evaluator) -> Reference:
        return Reference(self.problem, name, evaluator, self.residuals, self.workers)

    def _pair_up(self) -> None:
        opposed: dict[str, dict[int, Reference]] = {}
        for index in self.compared:
            comparison = self.problem.comparisons[index]
            opposed.setdefault(comparison.rival, {})[index] = self.references[comparison.reference]
        self.rivals = tuple(
            Rival(
                name,
                self._rival_evaluators[name],
                self.problem.models[name].bounds,
                each,
                self.residuals,
                self.workers,
            )
            for name, each in opposed.items()
        )
