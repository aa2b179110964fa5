"""``plan``: whole runs, their power, and the run sheet."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import chance, count, positive
from tdopt.criteria.power import LEVEL, noise_is_stated
from tdopt.errors import InputError
from tdopt.files.tables.sheets import SheetForm
from tdopt.lab.analysis.data import Data, gather
from tdopt.lab.planning.cautions import cautions
from tdopt.lab.planning.exact.aims import MostValue
from tdopt.lab.planning.exact.exchange import Exact, Exchange
from tdopt.lab.planning.exact.past_runs import PastRuns
from tdopt.lab.planning.exact.search_setup import SearchSetup
from tdopt.lab.planning.references import Estimates, estimated_references, with_estimates
from tdopt.lab.planning.result import ComparisonPower, Plan, PlannedRun, VerdictChances
from tdopt.lab.planning.sizing import MOST_RUNS, Sizing, counting, least_power
from tdopt.lab.planning.text import power_text
from tdopt.lab.planning.verdicts import Simulation, simulation_notes
from tdopt.lab.watch import Watch
from tdopt.problem.problem import Problem, check_problem, own_files
from tdopt.results.curves import power_panels
from tdopt.results.curves.models import model_curves
from tdopt.results.layout import layout_of
from tdopt.results.result import Result
from tdopt.solvers.profile import Profile
from tdopt.solving.baseline import Baseline

#: The share of a time limit after which the search for whole runs ends: without a simulation, and with one.
_UNTIL, _UNTIL_SIMULATING = 0.8, 0.65
#: The further share in which its last design is fitted globally.
_TO_CONFIRM = 0.15
#: A plan with fewer settings is worth a word if it has so much more power.
_NOTABLE = 0.02


def plan(
    problem: Problem,
    runs: int | None = None,
    *,
    power: float | None = None,
    budget: float | None = None,
    data: Any = None,
    level: float = LEVEL,
    simulate: int | None = None,
    seed: int = 0,
    optimum: Result | None = None,
    profile: str | Profile = "default",
    tolerance: float | None = None,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Plan:
    """The best design of ``runs`` whole runs or for a ``budget``, or the smallest one that reaches ``power``.

    Args:
        problem: a factor's ``step`` or ``digits`` round its settings, and the noise decides the power.
        runs: the number of runs to plan.
        power: or the chance with which the lack-of-fit test is to reject each wrong rival. The plan has
            the fewest runs that reach it or, if the problem has a ``cost``, is the cheapest.
        budget: or what the runs may cost.
        data: measurements so far, as ``analyze`` takes them. The references are fitted to them, and
            the plan is what adds most to the runs already made.
        level: the significance level of the test.
        simulate: so many experiments are simulated under each model, to find how often ``analyze`` decides.
        seed: fixes the order of the runs on the sheet, and the simulated noise.
        optimum: what ``solve`` gave for this problem, to save solving it again.
        profile: the solver profile for that solve.
        tolerance: the relative gap at which that solve stops.
        time_limit: in seconds, for everything. The plan is then the best so far: see ``Plan.status``.
        progress: called with a line of text whenever there is news.
    """
    check_problem(problem)
    runs, power, budget = _checked_size(problem, runs, power, budget)
    level, seed = chance(level, "the level", LEVEL), count(seed, "the seed", least=0)
    simulate = (
        None
        if simulate is None
        else count(simulate, "the number of experiments", limits.SIMULATED_EXPERIMENTS)
    )
    until = _UNTIL_SIMULATING if simulate else _UNTIL
    watch = Watch(time_limit, tolerance, progress, for_fits=until + _TO_CONFIRM)
    with watch.running():
        made = None if data is None else gather(problem, data)
        baseline, estimates, notes = _baseline(problem, made, optimum, profile, watch)
        past = PastRuns(baseline, made)
        setup = SearchSetup(past, baseline.fit, watch, until)
        if power:
            chosen = Sizing(setup, power, level).smallest()
        else:
            chosen = _best(setup, runs or budget or 0, budget is not None)
        curves, chances = {}, tuple[VerdictChances, ...]()
        with watch.optional():
            notes += cautions(setup, chosen, level)
            notes += _on_power(setup, chosen, power, level) if power else ()
            curves = _curves(setup, chosen, level)
            notes += () if power else _leaner(setup, chosen, runs or budget or 0, budget is not None, level)
        if simulate:
            chances = Simulation(problem, setup.criterion, chosen, made).chances(simulate, level, seed, watch)
            notes += simulation_notes(problem, chances, simulate)
    costs = setup.criterion.residuals.costs(chosen.points).tolist()
    doubts = watch.warnings(baseline, chosen.fit, "the value and the power")
    return Plan(
        name=problem.name,
        runs=tuple(
            PlannedRun(problem.space.point(point), int(n), cost if setup.has_cost else None)
            for point, n, cost in zip(chosen.points, chosen.counts, costs, strict=True)
        ),
        total=int(chosen.counts.sum()),
        cost=chosen.spent if setup.has_cost else None,
        value=chosen.fit.value,
        efficiency=baseline.efficiency(chosen.fit.value),
        power=least_power(setup, chosen, level),
        level=level,
        comparisons=tuple(
            ComparisonPower(
                each.reference, each.rival, value, test.usual_freedom, test.power(chosen.size, level)
            )
            for each, value, test in zip(
                problem.comparisons, chosen.fit.comparison_values.tolist(), chosen.tests, strict=True
            )
        ),
        simulation=chances,
        optimum=baseline.optimum.value,
        status=watch.status(baseline, chosen.fit),
        runs_made=past.runs,
        estimates=estimates,
        seed=seed,
        responses=problem.responses,
        warnings=tuple(dict.fromkeys([*doubts, *notes, *baseline.warnings()])),
        curves=curves,
        inputs=(*own_files(problem), *(made.files if made else ())),
        _layout=layout_of(problem),
        _form=SheetForm.of(problem),
        _samples=[
            list(map(problem.space.per_sample.point, run)) for run in problem.space.samples(chosen.points)
        ],
        _tables=made.tables if made else (),
        _is_for_power=power is not None,
    )


def _checked_size(
    problem: Problem, runs: Any, power: Any, budget: Any
) -> tuple[int | None, float | None, float | None]:
    if [runs, power, budget].count(None) != 2:
        raise InputError("give either 'runs' or 'power' or 'budget', such as runs=24 or power=0.9.")
    if budget is not None and problem.cost is None:
        raise InputError(
            "a budget needs the cost of a run. Add one to the problem, such as 'cost: 10 + 2*t', or plan a "
            "number of runs."
        )
    return (
        None if runs is None else count(runs, "the number of runs", MOST_RUNS),
        None if power is None else chance(power, "the power", 0.9),
        None if budget is None else positive(budget, "the budget"),
    )


def _baseline(
    problem: Problem, made: Data | None, optimum: Result | None, profile: str | Profile, watch: Watch
) -> tuple[Baseline, Estimates, list[str]]:
    """The optimal design, for the references as the data estimate them if that gives one."""
    estimates, notes = ({}, []) if made is None else estimated_references(problem, made)
    if estimates:
        try:
            return watch.baseline(with_estimates(problem, estimates), None, profile), estimates, notes
        except InputError as error:
            # Data from a nested rival often turn the reference into that very rival.
            cause = error.message.split(". ")[0].rstrip(".")
            notes.append(f"The plan keeps the stated values, not the estimates. With those, {cause}.")
    return watch.baseline(problem, optimum, profile), {}, notes


def _best(setup: SearchSetup, limit: float, is_budget: bool) -> Exact:
    """The plan of most value for a number of runs or a budget. If time runs out, the rounded optimum."""
    if is_budget and limit < setup.least_cost * (1 - 1e-12):
        raise InputError(f"a budget of {limit:g} buys no run: the cheapest found costs {setup.least_cost:g}.")
    if is_budget and limit > MOST_RUNS * setup.least_cost:
        raise InputError(f"a budget of {limit:g} buys more than the limit of {MOST_RUNS:,} runs.")
    exchange = Exchange(setup, MostValue(setup.optimum))
    chosen = exchange.rounding(limit, is_budget)
    with setup.watch.optional():
        setup.watch.say("exchanging runs")
        chosen = exchange.best(limit, is_budget)
    return chosen


def _leaner(setup: SearchSetup, chosen: Exact, limit: float, is_budget: bool, level: float) -> Iterator[str]:
    """A word if the plan has gained a little value by further settings, at the expense of its power."""
    most, power = setup.settings_lacking, least_power(setup, chosen, level)
    has_more = np.count_nonzero(~setup.past.holds(chosen.points)) > most
    if has_more and noise_is_stated(setup.criterion.problem.noise) and power < 1 - _NOTABLE:
        leaner = Exchange(setup, MostValue(setup.optimum), most).best(limit, is_budget)
        if (reached := least_power(setup, leaner, level)) > power + _NOTABLE:
            yield (
                f"With fewer settings, a plan of this size has a little less value but a power of "
                f"{power_text(reached)}. Plan for that power to get it."
            )


def _on_power(setup: SearchSetup, chosen: Exact, power: float, level: float) -> Iterator[str]:
    """A word if the plan misses the power asked for, or if the past runs reach it by themselves."""
    past = setup.past
    if least_power(setup, chosen, level) < power:
        yield f"There was no time to find a plan with a power of {power:g}."
    elif past.runs and chosen.counts.sum() == 1:
        tests = past.tests(past.score(chosen.points[:0], chosen.counts[:0], [chosen.fit], is_global=True))
        if min(tests[k].power(past.spent, level) for k in counting(setup)) >= power:
            yield (
                f"The runs already made have a power of {power:g} or more by themselves. "
                "Analyze them: this further run may not be needed."
            )


def _curves(setup: SearchSetup, chosen: Exact, level: float) -> dict[str, Any]:
    """The plots of the power and of the models."""
    criterion = setup.criterion
    shares = chosen.counts * criterion.residuals.costs(chosen.points) / chosen.size
    least = setup.past.settings_with(chosen.points) * chosen.size / (chosen.counts.sum() + setup.past.runs)
    return {
        "power": power_panels(criterion.problem, chosen.tests, least, level, chosen.size),
        **model_curves(criterion, chosen.fit, chosen.points, shares),
    }
