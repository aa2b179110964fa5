"""The value of any design, by one common standard."""

import numpy as np

from tdopt.criteria.accuracy import FIRST_ACCURACY, prepared, refined
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.results.result import Result
from tdopt.roles.clock import Clock
from tdopt.roles.fit.fitter import Fitter
from tdopt.roles.point.finder import PeakFinder
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver


class Scorer:
    """Scores designs with the built-in solvers. Maximin takes each pair's own optimum from ``optimum``."""

    def __init__(self, problem: Problem, optimum: Result) -> None:
        criterion = prepared(problem)
        if problem.combine == "maximin":
            criterion = criterion.against(np.array([each.optimum for each in optimum.comparisons]))
        self.region = criterion.region
        self.criterion, self._fitter = criterion, Fitter(criterion, Solver(Choice("levenberg")), Clock())

    def score(self, points: Array, weights: Array, near: FittedDesign | None = None) -> FittedDesign:
        """The design's fit: from ``near`` alone if given, else by multistart on an adapted mesh."""
        if near is not None:
            return self._fitter.fit(points, weights, [near.local_fits], "warm")
        fit = self._fitter.fit(points, weights, (), "thorough")
        with np.errstate(all="ignore"):
            finer = refined(self.criterion, points[weights > 0][:200], fit.mixture, FIRST_ACCURACY / 30)
        if finer is self.criterion:
            return fit
        self.criterion = self._fitter.criterion = finer
        return self.score(points, weights, fit)

    def peaks(self, mixture: Mixture) -> tuple[Array, Array]:
        """The local maxima of the mixture's distance and their heights, the highest first."""
        finder = PeakFinder(self.criterion, Solver(Choice("multistart")), Clock())
        return finder.peaks(mixture, self.region.sample(8)[:0], thorough=True)
