"""The cost of many runs at once."""

import casadi
import numpy as np

from tdopt.checks import describe
from tdopt.errors import InputError, within
from tdopt.evaluators.region.region import Region
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.symbolic.casadi_ops import algebra
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.slopes import finite_or_zero
from tdopt.symbolic.translate import Translator

#: The search for the cheapest run: the points scanned, those of them that descend, and their steps.
_SCANNED, _DESCENDING, _STEPS = 512, 8, 40
#: A cost below this share of the usual one counts as zero, since distance / cost would have no maximum.
_VANISHING = 1e-12


class Costs:
    """A problem's ``cost``, compiled. It is an error for it not to be above 0 throughout the region."""

    def __init__(self, problem: Problem) -> None:
        assert problem.cost is not None
        self._problem, self._names = problem, problem.cost.names
        factors, x = symbols(problem.space.names), casadi.SX.sym("x", len(problem.space.names))
        translate = Translator(algebra(), zip(factors.values(), casadi.vertsplit(x), strict=True))
        with within("cost", subject="the cost"):
            cost = casadi.SX(translate(problem.cost(factors)))
        self._kernel = Kernel(x, [cost, finite_or_zero(casadi.jacobian(cost, x))])
        self._check(Region(problem.space))

    def __call__(self, points: Array) -> Array:
        return self.slopes(points)[0]

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """The costs, and their slopes (point, column)."""
        costs, slopes = self._kernel(points)
        return costs[:, 0, 0], slopes[:, 0]

    def _check(self, region: Region) -> None:
        """Look for a run that costs nothing, by Newton steps towards zero from the cheapest of a scan."""
        points = region.points if region.finite else region.sample(_SCANNED)
        costs = self(points)
        least = _VANISHING * abs(np.median(np.nan_to_num(costs)))
        for _ in range(_STEPS if len(region.moving) else 1):
            for k in np.flatnonzero(~((costs > least) & (costs < np.inf))):
                raise self._refusal(points[k], 0.0 if 0 < costs[k] <= least else costs[k])
            points = points[np.argsort(costs)[:_DESCENDING]]
            costs, slopes = self.slopes(points)
            slopes = (slopes * region.width)[:, region.moving]
            steepness = (slopes**2).sum(axis=1)
            steps = -slopes * (costs / np.where(steepness > 0, steepness, np.inf))[:, None]
            points = region.moved(points, steps.clip(-1, 1))
            costs = self(points)

    def _refusal(self, point: Array, cost: float) -> InputError:
        settings = self._problem.space.point(point)
        place = describe({name: settings[name] for name in self._names or settings})
        return self._problem.error(
            f"the cost is {cost + 0.0:g} at {place}. It must be above 0 for every run: add what a run costs "
            "in any case, or narrow the factors.",
            "cost",
        )
