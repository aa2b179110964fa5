"""The smallest plan with a given power: that of the fewest runs or, where runs have a cost, the cheapest.

Power grows with a design's value, but falls with its degrees of freedom, and each setting adds some. So one
plan is made with any number of settings, and further ones with ever fewer. Each shows about what size its
number of settings needs. For those that need least, a search over sizes then finds the smallest plan.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from tdopt.criteria.power import LackOfFit, lack_of_fit_tests
from tdopt.errors import InputError
from tdopt.lab.planning.exact.aims import MostPower
from tdopt.lab.planning.exact.exchange import Exact, Exchange
from tdopt.lab.planning.exact.search_setup import Guide, SearchSetup
from tdopt.lab.planning.text import money
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Comparison

MOST_RUNS = 10**9
#: With so many runs for each setting, whole numbers are no hindrance: a power out of reach then stays so.
_PLENTY = 100
#: Fewer settings are tried until a plan with them would have to be so many times as large as the best.
_HOPELESS = 1.25
#: An estimated size may be too high by this share and so many runs, since runs come whole.
_SLACK, _SLACK_RUNS = 0.05, 2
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
        self._run = setup.usual_cost if self._is_budget else 1
        self._most = MOST_RUNS * self._run
        self._plenty = _PLENTY * len(setup.optimum.points) * self._run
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
        rounded = exchange.rounding(size, self._is_budget)
        with setup.watch.optional():
            trials = list(self._survey(exchange, size, guides))
            for exchange, exact in sorted(trials, key=lambda trial: self._needed(trial[1].tests)):
                if self._enough is None or self._may_improve(exact):
                    self._shrink(exchange, exact)
        return self._enough or rounded

    def _survey(
        self, exchange: Exchange, size: float, guides: Sequence[Guide]
    ) -> Iterator[tuple[Exchange, Exact]]:
        """A search and its plan for ever fewer settings, each at the least size estimated so far."""
        setup, least = self.setup, math.inf
        size = max(size, self._whole(setup.settings_lacking * self._run))
        while True:
            exact = self._tried(exchange, size, guides)
            yield exchange, exact
            new, needed = np.flatnonzero(~setup.past.holds(exact.points)), self._needed(exact.tests)
            most = int(min(len(new), exchange.most_settings)) - 1
            most, least = min(most, math.ceil(_KEPT * most)), min(least, needed)
            spared = (len(new) - most) * len(setup.criterion.problem.measurements)
            freedom = np.array([test.usual_freedom for test in exact.tests]) - spared
            is_hopeless = needed > _HOPELESS * least + _SLACK_RUNS * self._run
            is_hopeless |= needed > self._most and size >= self._plenty
            if (
                is_hopeless
                or most < exchange.fewest_settings
                or freedom[self._counting].min() < 1
                or setup.is_late()
            ):
                return
            lightest = new[np.argsort(exact.counts[new], kind="stable")[:_LIGHTEST]]
            guides = [(exact.points, exact.counts * (np.arange(len(exact.counts)) != k)) for k in lightest]
            exchange = self._exchange(freedom, most)
            size = max(least if least <= self._most else size, self._whole(most * self._run))

    def _may_improve(self, exact: Exact) -> bool:
        """Whether a plan like ``exact`` may be smaller than the smallest so far."""
        allowed = (1 + _SLACK) * self._ceiling() + _SLACK_RUNS * self._run
        return self._needed(exact.tests) <= allowed and not self.setup.is_late()

    def _shrink(self, exchange: Exchange, exact: Exact) -> None:
        """Close in on the least size at which ``exchange`` reaches the power, starting from ``exact``."""
        past, too_small = self.setup.past, 0.0
        settings = past.settings_with(exact.points)
        for tries in count(1):
            needed = self._needed(exact.tests)
            if self._enough is None:
                size = self._larger(exact, max(too_small, exact.spent), needed, tries)
            elif (
                (size := self._ceiling()) <= too_small or size < self.setup.least_cost or self.setup.is_late()
            ):
                return
            elif tries > _ESTIMATES and tries % 2:
                size = self._whole((too_small + size) / 2)
            elif tries <= _ESTIMATES and too_small < needed < size:
                size = needed
            guides = [(exact.points, exact.counts)]
            exact = self._tried(exchange, size, guides)
            if exact is not self._enough and past.settings_with(exact.points) > settings:
                # At this size a further setting adds value, but it may be what takes the power.
                exchange.most_settings = settings - len(past.points)
                exact = self._tried(exchange, size, guides)
            too_small = too_small if exact is self._enough else size

    def _tried(self, exchange: Exchange, size: float, guides: Sequence[Guide]) -> Exact:
        """The best plan of this size, which is kept if it is the smallest so far to have the power."""
        self.setup.watch.say(f"trying {self._words(size)}")
        exact = exchange.best(size, self._is_budget, guides)
        is_smaller = self._enough is None or exact.spent < self._enough.spent
        if is_smaller and least_power(self.setup, exact, self.level) >= self.power:
            self._enough = exact
        return exact

    def _larger(self, exact: Exact, size: float, needed: float, tries: int) -> float:
        """The size to try after one that was too small, while none is known to be enough."""
        if needed > self._most and size >= self._plenty:
            raise self._out_of_reach(exact.tests)
        if needed > self._most or tries > _ESTIMATES:
            return self._whole(2 * size)
        return max(needed, size + (self.setup.least_cost if self._is_budget else 1))

    def _exchange(self, freedom: Array, most_settings: float) -> Exchange:
        aim = MostPower(self.setup.criterion, self.setup.optimum, freedom.tolist(), self.power, self.level)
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
        return f"a budget of {money(size)}" if self._is_budget else f"{size:,.0f} runs"

    def _out_of_reach(self, tests: list[LackOfFit]) -> InputError:
        k = min(self._counting, key=lambda k: tests[k].power(self._most, self.level))
        weakest = pair(self.setup.criterion.problem.comparisons[k])
        advice = "Drop that comparison" if len(self._counting) > 1 else "Check the noise"
        return InputError(
            f"even {MOST_RUNS:,} runs do not separate {weakest} "
            f"with a power of {self.power:g}. {advice}, or plan a number of runs instead."
        )
