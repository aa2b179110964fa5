"""A range of times, cut where the responses jump or kink: at doses, switches and events.

Newton's method needs a smooth function, and the best sample often sits right on such a *break*, as at the end
of an infusion. So a local step stays within its segment, whose ends it treats like the ends of a range.
"""

from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np

from tdopt.evaluators.base import Evaluator
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.problem import Problem
from tdopt.problem.space import Range

#: A sample at a break sees what happens there. The last moment before lies this share of the range earlier.
BEFORE_A_BREAK = 1e-10
#: Where in their bounds parameters are put to see whether they move a break: at no round shares.
_TRIAL_SHARES = np.array([0.2718, 0.5772, 0.7854])


class Segments:
    """The range from ``low`` to ``high``, cut at ``breaks``. Each segment begins on its break."""

    def __init__(self, low: float, high: float, breaks: Array) -> None:
        self.breaks = breaks[(low < breaks) & (breaks <= high)]
        self._starts = np.r_[low, self.breaks]
        self._ends = np.maximum(np.r_[self.breaks - BEFORE_A_BREAK * (high - low), high], self._starts)

    def ends(self, times: Array) -> tuple[Array, Array]:
        """The first and the last moment of each time's segment."""
        segment = np.searchsorted(self.breaks, times, side="right")
        return self._starts[segment], np.maximum(self._ends[segment], times)

    def across(self, times: Array) -> Array:
        """For a time on either side of a break, the other side. Any other time stays."""
        segment, last = np.searchsorted(self.breaks, times, side="right"), len(self.breaks)
        onward = (times >= self._ends[segment]) & (segment < last)
        back = (times == self._starts[segment]) & (segment > 0)
        earlier = np.where(back, self._ends[segment - 1], times)
        return np.where(onward, self._starts[np.minimum(segment + 1, last)], earlier)


def time_columns(problem: Problem, model: str) -> list[int]:
    """The design's columns that hold a time at which ``model`` is measured, if it can take any value."""
    space, time = problem.space, getattr(problem.models[model], "time", None)
    return [
        column
        for column, (name, factor) in enumerate(space.factors.items())
        if space.origins.get(name) == time and isinstance(factor, Range)
    ]


def fixed_breaks(
    problem: Problem, sample: Callable[[int], Array], evaluators: Iterable[tuple[str, Evaluator]]
) -> dict[int, Array]:
    """For each column of times, the breaks of the named models that no factor or parameter moves.

    They are those that a few points of a ``sample``, each with other parameters, have in common.
    """
    breaks: dict[int, Array] = {}
    for name, evaluator in evaluators:
        if not (columns := time_columns(problem, name)):
            continue
        model, some = problem.models[name], thinned(sample(16), len(_TRIAL_SHARES))
        ends = dict(model.bounds)
        if model.prior and evaluator.free == model.prior.names:
            ends = {
                n: (c.min(), c.max()) for n, c in zip(model.prior.names, model.prior.values.T, strict=True)
            }
        low, high = np.array([ends[each] for each in evaluator.free]).reshape(-1, 2).T
        rows = np.c_[some, low + np.outer(_TRIAL_SHARES[: len(some)], high - low)]
        common = reduce(np.intersect1d, [evaluator.breaks(row[None]) for row in rows])
        breaks |= {column: np.union1d(breaks.get(column, []), common) for column in columns if len(common)}
    return breaks
