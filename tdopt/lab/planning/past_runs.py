"""The runs already made, which count towards the value of every plan."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.checks import assign
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.criteria.power import LackOfFit, lack_of_fit_tests
from tdopt.lab.analysis.data import Data
from tdopt.lab.planning.lattice import Lattice
from tdopt.numerics.arrays import Array
from tdopt.problem.noise import Divergence, Noise, Square, Term
from tdopt.problem.problem import Problem
from tdopt.problem.space import Range
from tdopt.results.result import Result
from tdopt.solving.scoring import Scorer


class PastRuns:
    """Scores new runs together with those in ``data``, if any. A missing measurement counts for nothing."""

    def __init__(self, scorer: Scorer, optimum: Result, data: Data | None) -> None:
        problem = scorer.criterion.problem
        self.scorer = self._joint = scorer
        self._factors, self._responses = len(problem.space.names), len(problem.responses)
        self.points: Array = np.empty((0, self._factors))
        self.counts: Array = np.empty(0)
        self._measured = np.empty((0, self._responses), dtype=bool)
        if data is not None:
            runs = np.c_[data.points[data.setting], ~np.isnan(data.values)]
            kinds, self.counts = np.unique(runs, axis=0, return_counts=True)
            self.points, self._measured = kinds[:, : self._factors], kinds[:, self._factors :] > 0
        if not self._measured.all():
            self._joint = Scorer(_with_switches(problem, scorer.region.sample(64)), optimum)
        self.runs = int(self.counts.sum())
        self._known = set(map(tuple, self.points.tolist()))

    def score(self, points: Array, counts: Array, near: FittedDesign | None = None) -> FittedDesign:
        """The fit to the old runs and these: from ``near`` alone if that is given, else a thorough one."""
        rows, which = np.unique(self._rows(points), axis=0, return_inverse=True)
        weights = np.bincount(which.ravel(), np.r_[self.counts, counts])
        return self._joint.score(rows, weights / weights.sum(), near)

    def distance(self, mixture: Mixture) -> float:
        """The old runs' summed distances under ``mixture``."""
        if not self.runs:
            return 0.0
        return float(self.counts @ self._joint.criterion.sensitivity(self._rows(self.points[:0]), mixture))

    def tests(self, fit: FittedDesign) -> list[LackOfFit]:
        """The lack-of-fit tests on what ``score`` gave."""
        points, which = np.unique(fit.points[:, : self._factors], axis=0, return_inverse=True)
        measured = np.zeros((len(points), self._responses), dtype=bool)
        np.logical_or.at(
            measured, which.ravel(), self._joint is self.scorer or fit.points[:, self._factors :] > 0
        )
        return lack_of_fit_tests(self.scorer.criterion, fit, points, measured)

    def holds(self, points: Array) -> Array:
        """Whether each point has been run."""
        return np.array([point in self._known for point in map(tuple, points.tolist())], dtype=bool)

    def runs_near(self, points: Array) -> Array:
        """For each point, the old runs that lie close to it and to no other more closely."""
        near, width = np.zeros(len(points)), self.scorer.region.width
        for k in self._busiest(200):
            gaps = np.abs((points - self.points[k]) / width).max(axis=1)
            near[gaps.argmin()] += self.counts[k] * (gaps.min() < 0.02)
        return near

    def repeatable(self, lattice: Lattice) -> Array:
        """The old settings with most runs, moved onto the levels and steps but otherwise as they were."""
        points = self.points[self._busiest(30)]
        points = points[lattice.region.contains(points)]
        rounded = lattice.nearest(points) if len(points) else points
        if not lattice.region.finite:
            is_free = [isinstance(factor, Range) and factor.step is None for factor in lattice.factors]
            as_run = ((rounded == points) | is_free).all(axis=1)
            rounded = np.where(as_run[:, None], points, rounded)
        return rounded[~np.isnan(rounded[:, 0])]

    def _busiest(self, most: int) -> Array:
        return np.argsort(-self.counts, kind="stable")[:most]

    def _rows(self, new: Array) -> Array:
        points = np.r_[self.points, new]
        if self._joint is self.scorer:
            return points
        return np.c_[points, np.r_[self._measured, np.ones((len(new), self._responses))]]


def _switch(response: str) -> str:
    return f"whether {response} is measured"


@dataclass(frozen=True)
class _SwitchedNoise(Noise):
    """Each response's terms are multiplied by its switch, a factor that is 0 or 1."""

    def response_terms(
        self, name: str, criterion: str, factors: Mapping[str, Any], *means: Any
    ) -> list[Term]:
        switch = factors[_switch(name)]
        return [
            Square(switch * term.root)
            if isinstance(term, Square)
            else Divergence(term.a, term.b, switch * term.scale)
            for term in super().response_terms(name, criterion, factors, *means)
        ]


def _with_switches(problem: Problem, sample: Array) -> Problem:
    """The problem with a further factor for each response, which says whether a run has measured it.

    It serves for scoring only, so a ``sample`` of the region stands for all of it.
    """
    space, noise = copy(problem.space), problem.noise
    switches = {_switch(name): Range(0, 1) for name in problem.responses}
    candidates = np.c_[sample, np.ones((len(sample), len(switches)))]
    assign(space, factors={**space.factors, **switches}, candidates=candidates)
    return problem.replace(space=space, noise=_SwitchedNoise(noise.family, noise.sd, noise.shape), start=None)
