"""The runs already made, which count towards the value of every plan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.criteria.power import LackOfFit, distinct_means, lack_of_fit_tests
from tdopt.lab.analysis.data import Data
from tdopt.lab.planning.exact.joint import Joint, PastRun, sampled_column
from tdopt.lab.planning.exact.lattice import Lattice
from tdopt.lab.planning.exact.resolution import is_free
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.solving.baseline import Baseline
from tdopt.solving.scoring import Scorer

#: A past run stands for a point of the optimal design if it lies within this share of every range.
_NEAR = 0.02
#: So many of the past settings are matched to the optimal design, and so many may be repeated.
_MOST_MATCHED, _MOST_REPEATED = 200, 30


class PastRuns:
    """Scores new runs together with those in ``data``, if any. A missing measurement counts for nothing.

    ``points`` are the past settings as a design would hold them, with their ``counts``. They have cost
    ``spent``, which without a cost is the number of ``runs``.
    """

    def __init__(self, baseline: Baseline, data: Data | None) -> None:
        self.scorer = self._joint_scorer = baseline.scorer
        problem, region = self.scorer.criterion.problem, self.scorer.region
        runs = [] if data is None else _runs(problem, data)
        points = np.array([_as_point(problem, run) for run in runs]).reshape(len(runs), len(region.low))
        self.points, self.counts = np.unique(points, axis=0, return_counts=True)
        self._spent = self.counts * self._costs(self.points.clip(region.low, region.high))
        self.runs, self.spent = len(runs), float(self._spent.sum())
        self._known = set(map(tuple, self.points.tolist()))

        is_regular = all(
            run.measured.all() and np.array_equal(run.samples, samples)
            for run, samples in zip(runs, problem.space.samples(points), strict=True)
        ) and (problem.cost is None or region.contains(points).all())
        self._joint = Joint(problem, runs, points if is_regular else None, region.sample(64))
        if not is_regular:
            self._joint_scorer = Scorer(self._joint.problem, baseline.optimum, baseline.clock)
        self._rows, self._repeats = np.unique(self._joint.points, axis=0, return_counts=True)

    def score(
        self, points: Array, counts: Array, near: Sequence[FittedDesign], is_global: bool
    ) -> FittedDesign:
        """The fit to the past runs and these, from the first fit ``near``, or from all and from everywhere.

        Its values are for each run, or with a cost for each unit spent.
        """
        scorer, (new, repeats) = self._joint_scorer, self._joint.points_of(points, counts)
        rows, which = np.unique(np.r_[self._rows, new], axis=0, return_inverse=True)
        amounts = np.bincount(which.ravel(), np.r_[self._repeats, repeats])
        amounts = amounts * scorer.criterion.residuals.costs(rows)
        fit = scorer.score(rows, amounts / amounts.sum(), None if is_global else near[0], near)
        if scorer is self.scorer:
            return fit
        factor = float(amounts.sum() / (self.spent + self._costs(points) @ counts))
        local_fits = tuple(replace(each, values=factor * each.values) for each in fit.local_fits)
        values = factor * fit.comparison_values
        return replace(fit, local_fits=local_fits, comparison_values=values, value=factor * fit.value)

    def distance(self, mixture: Mixture) -> float:
        """The past runs' summed distances under ``mixture``."""
        if not self.runs:
            return 0.0
        criterion = self._joint_scorer.criterion
        amounts = self._repeats * criterion.residuals.costs(self._rows)
        return float(amounts @ criterion.sensitivity(self._rows, mixture))

    def tests(self, fit: FittedDesign) -> list[LackOfFit]:
        """The lack-of-fit tests on what ``score`` gave."""
        samples, measured = self._joint.measurements(fit.points)
        settings = np.unique(samples.reshape(-1, samples.shape[-1]), axis=0, return_inverse=True)[1]
        return lack_of_fit_tests(self._joint_scorer.criterion, fit, distinct_means(settings, measured))

    def holds(self, points: Array) -> Array:
        """Whether each point has been run."""
        return np.array([point in self._known for point in map(tuple, points.tolist())], dtype=bool)

    def settings_with(self, points: Array) -> int:
        """The number of distinct settings among the past runs and these ``points``."""
        return len(self.points) + int(np.count_nonzero(~self.holds(points)))

    def spent_near(self, points: Array) -> Array:
        """For each point, what was spent on past runs that lie close to it and to no other more closely."""
        near, width = np.zeros(len(points)), self.scorer.region.width
        for k in self._busiest(_MOST_MATCHED):
            gaps = np.abs((points - self.points[k]) / width).max(axis=1, initial=0)
            near[gaps.argmin()] += self._spent[k] * (gaps.min() < _NEAR)
        return near

    def repeatable(self, lattice: Lattice) -> Array:
        """The past settings with most runs, moved onto the levels and steps but otherwise as they were."""
        points = self.points[self._busiest(_MOST_REPEATED)]
        points = points[lattice.region.contains(points)]
        rounded = lattice.nearest(points) if len(points) else points
        if not lattice.region.finite:
            as_run = ((rounded == points) | np.array(list(map(is_free, lattice.factors)))).all(axis=1)
            rounded = np.where(as_run[:, None], points, rounded)
        return rounded[~np.isnan(rounded).any(axis=1)]

    def _costs(self, points: Array) -> Array:
        return self.scorer.criterion.residuals.costs(points) if len(points) else np.empty(0)

    def _busiest(self, most: int) -> Array:
        return np.argsort(-self.counts, kind="stable")[:most]


def _runs(problem: Problem, data: Data) -> list[PastRun]:
    """The data by run. A value beyond a limit tells too little to count as measured."""
    samples, measured = data.points[data.setting], ~np.isnan(data.values) & (data.censored == 0)
    if problem.noise.correlation_time is None:
        # Settings that were corrected by a little are replicates: the most frequent one stands for all.
        order = np.lexsort((-np.bincount(data.setting), data.group))
        leaders = order[np.searchsorted(data.group[order], data.group)]
        samples = data.points[leaders[data.setting]]
    if problem.space.sampling is None:
        return [PastRun(each[None], taken[None]) for each, taken in zip(samples, measured, strict=True)]
    order = np.lexsort((samples[:, sampled_column(problem)], data.run))
    groups = np.split(order, np.flatnonzero(np.diff(data.run[order])) + 1)
    return [PastRun(samples[rows], measured[rows]) for rows in groups]


def _as_point(problem: Problem, run: PastRun) -> Array:
    """The point that comes nearest to a run. Its times are thinned out or repeated to the right number."""
    sampling = problem.space.sampling
    if sampling is None:
        return run.samples[0]
    chosen = np.linspace(0, len(run.samples) - 1, len(sampling.columns)).round().astype(int)
    settings = problem.space.per_sample.scope(run.samples[0])
    settings |= zip(sampling.columns, run.samples[chosen, sampled_column(problem)], strict=True)
    return np.array([settings[name] for name in problem.space.names])
