"""Exact designs of one problem: the best of a given size, and the smallest with a given power."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdopt.criteria.fits import FittedDesign
from tdopt.criteria.power import LackOfFit, lack_of_fit_tests, noise_is_stated
from tdopt.errors import InputError
from tdopt.lab.analysis.data import Data
from tdopt.lab.planning.exchange import exact_design
from tdopt.lab.planning.lattice import Lattice
from tdopt.lab.planning.past_runs import PastRuns
from tdopt.numerics.arrays import Array, on_bounds
from tdopt.results.curves import power_panels
from tdopt.results.model_curves import model_panels
from tdopt.solving.baseline import NEGLIGIBLE, Baseline

MOST_RUNS = 10**9


@dataclass(frozen=True, eq=False)
class Exact:
    """New runs. ``fit``, ``tests`` and ``size`` are of these and the old ones together."""

    points: Array
    counts: Array
    fit: FittedDesign
    tests: list[LackOfFit]
    size: int


class Planner:
    """A comparison of weight 0 has its power stated, but asks for no runs."""

    def __init__(self, baseline: Baseline, data: Data | None, level: float) -> None:
        self.baseline, self.level = baseline, level
        self.criterion = baseline.scorer.criterion
        self.problem = self.criterion.problem
        self.past = PastRuns(baseline.scorer, baseline.optimum, data)
        self.lattice = Lattice(self.problem, self.criterion.region)
        self.counting = [k for k, comparison in enumerate(self.problem.comparisons) if comparison.weight]

    def best(self, runs: int) -> Exact:
        """The best ``runs`` further runs, with their value from a thorough fit."""
        points, counts, fit = exact_design(self.past, self.lattice, self.baseline.fit, runs)
        return Exact(points, counts, fit, self.past.tests(fit), runs + self.past.runs)

    def power(self, exact: Exact) -> float:
        """The power of the weakest comparison."""
        return min(exact.tests[k].power(exact.size, self.level) for k in self.counting)

    def smallest(self, power: float) -> Exact:
        """The plan that reaches ``power`` while that of one run fewer does not."""
        tests = lack_of_fit_tests(self.criterion, self.baseline.fit)
        guess = self._runs_needed(tests, power)
        if guess is None:
            raise self._out_of_reach(tests, power)
        too_few, enough, tries = 0, None, 0
        while enough is None or enough.counts.sum() > too_few + 1:
            tries += 1
            if enough is None:
                runs = max(guess or 0, too_few + (1 if guess and tries < 5 else 1 + too_few // 2))
            else:
                most = int(enough.counts.sum()) - 1
                runs = (
                    min(max(guess, too_few + 1), most) if guess and tries < 8 else (too_few + most + 1) // 2
                )
            exact = self.best(min(runs, MOST_RUNS))
            if self.power(exact) >= power:
                enough = exact
            elif runs >= MOST_RUNS:
                raise self._out_of_reach(exact.tests, power)
            else:
                too_few = runs
            guess = self._runs_needed(exact.tests, power)
        smaller = [
            self.best(runs)
            for runs in range(max(too_few - 6, 1), too_few)
            if self._may_reach(tests, runs, power)
        ]
        return next((exact for exact in smaller if self.power(exact) >= power), enough)

    def warnings(self, exact: Exact) -> Iterator[str]:
        """What stands in the way of telling the models apart with this plan."""
        at_optimum, wanted = self.baseline.fit.comparison_values, len(self.baseline.fit.points)
        for k in self.counting:
            if (
                exact.fit.comparison_values[k] <= NEGLIGIBLE * at_optimum[k]
                or not exact.tests[k].usual_freedom
            ):
                if at_optimum[k] > NEGLIGIBLE * at_optimum.max():
                    yield (
                        f"N = {exact.size:,} is too small to separate {self._pair(k)}: the rival can match "
                        f"every run. The optimal design has {wanted} settings."
                    )
            elif len(exact.fit.points) < wanted and self._rests_on_bounds(exact, k):
                yield (
                    f"N = {exact.size:,} is too small to separate {self._pair(k)} by their shapes: only the "
                    f"rival's bounds keep it from matching every run. "
                    f"The optimal design has {wanted} settings."
                )
            elif noise_is_stated(self.problem.noise) and exact.tests[k].power(exact.size, self.level) < 0.5:
                needed = exact.tests[k].runs(0.8, self.level)
                advice = (
                    f" In these proportions a power of 0.8 takes about {needed:,} runs." if needed else ""
                )
                yield f"N = {exact.size:,} is too small to separate {self._pair(k)} reliably.{advice}"
        if not noise_is_stated(self.problem.noise):
            yield "The problem states no noise, so the power assumes an sd of 1. Add 'noise: {sd: ...}'."

    def power_so_far(self) -> float:
        """The power of the runs already made, without any more."""
        if not self.past.runs:
            return 0.0
        none = self.past.points[:0], self.past.counts[:0]
        fit = self.past.score(*none)
        return self.power(Exact(*none, fit, self.past.tests(fit), self.past.runs))

    def curves(self, exact: Exact) -> dict[str, Any]:
        """The plots "power" and "models"."""
        order = np.argsort(-exact.counts, kind="stable")
        with np.errstate(all="ignore"):
            models = model_panels(
                self.criterion, exact.fit, exact.points[order], exact.counts[order] / exact.size
            )
        return {
            "power": power_panels(self.problem, exact.tests, len(exact.fit.points), self.level, exact.size),
            "models": models,
        }

    def _rests_on_bounds(self, exact: Exact, k: int) -> bool:
        """Whether the rival misses no more means than it has parameters, and one of those is on a bound."""
        for rival, local_fits in zip(self.criterion.rivals, exact.fit.local_fits, strict=True):
            if k in rival.references:
                thetas = local_fits.best().thetas[rival.comparison == k]
                is_held = on_bounds(thetas, rival.low, rival.high).any(axis=1).mean() > 0.5
                means = len(exact.fit.points) * len(self.problem.responses)
                return bool(is_held) and means <= len(rival.low)
        return False

    def _may_reach(self, tests: list[LackOfFit], runs: int, power: float) -> bool:
        """Whether so few runs may reach ``power`` by leaving out a light point and its degrees of freedom."""
        if self.past.runs or runs * self.baseline.fit.weights.min() > 1:
            return False
        spared = len(self.problem.responses)
        leaner = [replace(tests[k], freedom=(tests[k].freedom - spared).clip(min=1)) for k in self.counting]
        return all(test.power(runs, self.level) >= power for test in leaner)

    def _runs_needed(self, tests: list[LackOfFit], power: float) -> int | None:
        """The further runs that reach ``power`` if all runs are in the proportions that gave ``tests``."""
        needed = [tests[k].runs(power, self.level) or 2 * MOST_RUNS for k in self.counting]
        return max(max(needed) - self.past.runs, 1) if max(needed) <= MOST_RUNS else None

    def _out_of_reach(self, tests: list[LackOfFit], power: float) -> InputError:
        weakest = min(self.counting, key=lambda k: tests[k].power(MOST_RUNS, self.level))
        advice = "Check the noise, or plan a number of runs instead."
        if len(self.counting) > 1:
            advice = "Drop that comparison, set 'combine: maximin', or plan a number of runs instead."
        return InputError(
            f"even {MOST_RUNS:,} runs do not separate {self._pair(weakest)} "
            f"with a power of {power:g}. {advice}"
        )

    def _pair(self, k: int) -> str:
        comparison = self.problem.comparisons[k]
        return f"'{comparison.rival}' from '{comparison.reference}'"
