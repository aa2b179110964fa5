"""The smallest plan with a given power: that of the fewest runs or, where runs have a cost, the cheapest.

Power grows with a design's value, but falls with its degrees of freedom, and each setting adds some. So the
smallest plan is sought first with any number of settings, and then with ever fewer.
"""

import math
from collections.abc import Sequence
from itertools import count

import numpy as np

from tdopt.criteria.power import LackOfFit, lack_of_fit_tests
from tdopt.errors import InputError
from tdopt.lab.planning.exact.aims import MostPower
from tdopt.lab.planning.exact.exchange import Exact, Exchange
from tdopt.lab.planning.exact.search_setup import Guide, SearchSetup
from tdopt.problem.problem import Comparison

MOST_RUNS = 10**9
#: With so many runs for each setting, whole numbers are no hindrance: a power out of reach then stays so.
_PLENTY = 100
#: Fewer settings are tried until a plan with them would have to be so many times as large as the best.
_HOPELESS = 1.25
#: Each step keeps this share of the settings, and starts from the plan before without one of its lightest.
_KEPT, _LIGHTEST = 0.8, 4
#: So many sizes are estimated from the plan before. After that, every other one halves the bracket.
_ESTIMATES = 5
#: A plan is cheaper if it saves this share: among all the points of a lattice, and among movable points.
_SAVING_COMPLETE, _SAVING = 1e-9, 1e-3


def counting(setup: SearchSetup) -> list[int]:
    """The comparisons that ask for runs. One of weight 0 only has its power stated."""
    return [k for k, each in enumerate(setup.criterion.problem.comparisons) if each.weight]


def least_power(setup: SearchSetup, exact: Exact, level: float) -> float:
    """The power of the weakest comparison."""
    return min(exact.tests[k].power(exact.size, level) for k in counting(setup))


def pair(comparison: Comparison) -> str:
    """A comparison in words, to follow "separate"."""
    return f"'{comparison.rival}' from '{comparison.reference}'"


class Sizing:
    """Sizes are numbers of runs, or budgets where runs have a cost."""

    def __init__(self, setup: SearchSetup, power: float, level: float) -> None:
        self.setup, self.power, self.level = setup, power, level
        self._is_budget, self._counting = setup.has_cost, counting(setup)
        self._most = MOST_RUNS * setup.usual_cost if self._is_budget else MOST_RUNS
        self._plenty = _PLENTY * len(setup.optimum.points) * (setup.usual_cost if self._is_budget else 1)
        #: The smallest plan so far that has the power.
        self._enough: Exact | None = None

    def smallest(self) -> Exact:
        """The smallest plan found. Only if time runs out may it lack the power."""
        setup = self.setup
        tests = lack_of_fit_tests(setup.criterion, setup.optimum)
        freedom = np.array([test.usual_freedom for test in tests])
        size, guides = self._needed(tests), list[Guide]()
        if size > self._most:
            # The optimal design neglects a comparison, which may take several further settings at once.
            size, guides = self._plenty, [setup.broad_guide()]
        exchange = self._exchange(freedom, math.inf)
        latest = exchange.rounding(size, self._is_budget)
        with setup.watch.optional():
            self._try_fewer_settings(self._shrink(exchange, size, guides))
        return self._enough or latest

    def _try_fewer_settings(self, latest: Exact) -> None:
        setup, most = self.setup, math.inf
        while self._enough and self._ceiling() >= setup.least_cost:
            new = np.flatnonzero(~setup.past.holds(latest.points))
            most = min(len(new), most) - 1
            most = min(most, math.ceil(_KEPT * most))
            spared = (len(new) - most) * len(setup.criterion.problem.measurements)
            freedom = np.array([test.usual_freedom for test in latest.tests]) - spared
            if most < (setup.past.runs == 0) or freedom[self._counting].min() < 1 or setup.is_late():
                return
            lightest = new[np.argsort(latest.counts[new], kind="stable")[:_LIGHTEST]]
            guides = [(latest.points, latest.counts * (np.arange(len(latest.counts)) != k)) for k in lightest]
            latest = self._shrink(self._exchange(freedom, most), self._ceiling(), guides)
            if self._needed(latest.tests) > _HOPELESS * self._enough.spent:
                return

    def _shrink(self, exchange: Exchange, size: float, guides: Sequence[Guide]) -> Exact:
        """Close in on the least size at which ``exchange`` reaches the power.

        It gives the last plan that fell short or the last that did not, whichever has more settings.
        """
        too_small, last = 0.0, dict[bool, Exact]()
        for tries in count(1):
            self.setup.watch.say(f"trying {self._words(size)}")
            exact = exchange.best(size, self._is_budget, guides)
            is_enough = least_power(self.setup, exact, self.level) >= self.power
            last[is_enough] = exact
            if is_enough:
                self._enough = exact
            else:
                too_small = size
            guides, needed = [(exact.points, exact.counts)], self._needed(exact.tests)
            if self._enough is None:
                size = self._larger(exact, size, needed, tries)
                continue
            size = self._ceiling()
            if size <= too_small or size < self.setup.least_cost or self.setup.is_late():
                break
            if tries > _ESTIMATES and tries % 2:
                size = self._whole((too_small + size) / 2)
            elif tries <= _ESTIMATES and too_small < needed < size:
                size = needed
        return max(last.values(), key=lambda each: self.setup.past.settings_with(each.points))

    def _larger(self, exact: Exact, size: float, needed: float, tries: int) -> float:
        """The size to try after one that was too small, while none is known to be enough."""
        if needed > self._most and size >= self._plenty:
            raise self._out_of_reach(exact.tests)
        if needed > self._most or tries > _ESTIMATES:
            return self._whole(2 * size)
        return max(needed, size + (self.setup.least_cost if self._is_budget else 1))

    def _exchange(self, freedom: Sequence[int], most_settings: float) -> Exchange:
        aim = MostPower(self.setup.criterion, self.setup.optimum, list(freedom), self.power, self.level)
        return Exchange(self.setup, aim, most_settings)

    def _ceiling(self) -> float:
        """The largest size that would improve on the smallest plan so far."""
        assert self._enough is not None
        if not self._is_budget:
            return self._enough.spent - 1
        return self._enough.spent * (1 - (_SAVING_COMPLETE if self.setup.is_complete else _SAVING))

    def _needed(self, tests: list[LackOfFit]) -> float:
        """The size of the new runs that reaches the power, with all runs in the proportions of ``tests``."""
        total = max(tests[k].size_for(self.power, self.level) for k in self._counting)
        return self._whole(max(total - self.setup.past.spent, self.setup.least_cost))

    def _whole(self, size: float) -> float:
        return size if self._is_budget or size == math.inf else math.ceil(size)

    def _words(self, size: float) -> str:
        return f"a budget of {size:,.6g}" if self._is_budget else f"{size:,.0f} runs"

    def _out_of_reach(self, tests: list[LackOfFit]) -> InputError:
        k = min(self._counting, key=lambda k: tests[k].power(self._most, self.level))
        weakest = pair(self.setup.criterion.problem.comparisons[k])
        advice = "Drop that comparison" if len(self._counting) > 1 else "Check the noise"
        return InputError(
            f"even {MOST_RUNS:,} runs do not separate {weakest} "
            f"with a power of {self.power:g}. {advice}, or plan a number of runs instead."
        )
