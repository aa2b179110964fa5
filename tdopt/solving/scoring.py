"""The value of any design, by one common standard."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdopt.criteria.accuracy import FIRST_ACCURACY, prepared, refined
from tdopt.criteria.fits import FittedDesign, Mixture, RivalMixture, Starts
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.results.result import Result
from tdopt.roles.clock import Clock
from tdopt.roles.fit.fitter import Fitter
from tdopt.roles.point.finder import PeakFinder
from tdopt.solvers.solver import built_in


class Scorer:
    """Scores designs with the built-in solvers. Maximin takes each pair's own optimum from ``optimum``."""

    def __init__(self, problem: Problem, optimum: Result, clock: Clock | None = None) -> None:
        """Once ``clock`` has run out, a search ends early, and says so in the fit's ``doubts``."""
        criterion = prepared(problem)
        if problem.combine == "maximin":
            criterion = criterion.against(np.array([each.optimum for each in optimum.comparisons]))
        self.region = criterion.region
        self.criterion, self._fitter = criterion, Fitter(criterion, built_in("fit"), clock or Clock())
        self._listed = self._starts_of(optimum)

    def score(
        self,
        points: Array,
        weights: Array,
        near: FittedDesign | None = None,
        also: Sequence[FittedDesign] = (),
    ) -> FittedDesign:
        """The design's fit: from ``near`` alone if given, else by the global search on an adapted mesh.

        That search also starts from the optimum's fits, and from those of ``also``.
        """
        if near is not None:
            return self._fitter.fit(points, weights, [near.local_fits], "warm")
        fit = self._fitter.fit(
            points, weights, [self._listed, *(each.local_fits for each in also)], "thorough"
        )
        with np.errstate(all="ignore"):
            finer = refined(self.criterion, points[weights > 0][:200], fit.mixture, FIRST_ACCURACY / 30)
        if finer is self.criterion:
            return fit
        self.criterion = self._fitter.criterion = finer
        return replace(self.score(points, weights, fit), doubts=fit.doubts)

    def peaks(self, mixture: Mixture) -> tuple[Array, Array]:
        """The local maxima of the mixture's distance and their heights, the highest first."""
        finder = PeakFinder(self.criterion, built_in("point"), Clock())
        return finder.peaks(mixture, self.region.sample(8)[:0], thorough=True)

    def _starts_of(self, optimum: Result) -> Starts:
        """The fits that the result lists, each in the rows of its reference and prior row."""
        starts = []
        for rival in self.criterion.rivals:
            names = [rival.references[index].name for index in rival.comparison]
            places = {key: row for row, key in enumerate(zip(names, rival.prior_row.tolist(), strict=True))}
            fits = [
                (places[key], [fit.parameters[name] for name in rival.evaluator.free])
                for fit in (*optimum.fits, *optimum.best_fits)
                if fit.rival == rival.name
                and (key := (fit.reference, fit.prior_row or 0)) in places
                and set(fit.parameters) == set(rival.evaluator.free)
            ]
            fits = fits if len({row for row, _ in fits}) == rival.size else []
            thetas = np.array([theta for _, theta in fits]).reshape(len(fits), len(rival.low))
            starts.append(
                RivalMixture(np.array([row for row, _ in fits], dtype=int), thetas, np.ones(len(fits)))
            )
        return tuple(starts)
