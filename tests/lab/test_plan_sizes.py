"""The fewest runs, the best use of a budget and the cheapest plan, against lists of all the designs."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import tdopt
from tdopt.lab.planning.exact.rounding import rounded
from tests.lab.enzyme import enzyme, optimum


def line_and_curve(seed, cost=None, **others):
    """A curve on five levels against a line, and every design of up to 7 runs at each with its figures."""
    random = np.random.default_rng(seed)
    x, bend = np.sort(random.choice(np.arange(1, 40), 5, replace=False)) / 10, random.uniform(1, 2)
    models = {
        "curve": tdopt.Model(f"sin({bend}*x)"),
        "line": tdopt.Model("a + b*x", dict.fromkeys("ab", (-100, 100))),
    }
    counts = np.array(list(product(range(8), repeat=5)))
    counts = counts[(counts > 0).sum(axis=1) > 2]
    y, basis = np.sin(bend * x), np.c_[x**0, x]
    side = (counts * y) @ basis
    fits = np.linalg.solve(np.einsum("dn,np,nq->dpq", counts, basis, basis), side[..., None])[..., 0]
    squares, freedom = counts @ y**2 - (side * fits).sum(axis=1), (counts > 0).sum(axis=1) - 2
    sd = (squares[counts.sum(axis=1) == 8].max() / 9) ** 0.5
    powers = stats.ncx2.sf(stats.chi2.isf(0.05, [1, 2, 3])[freedom - 1], freedom, squares / sd**2)
    problem = tdopt.Problem({"x": tdopt.Levels(x)}, models, noise=tdopt.Noise(sd=sd), cost=cost, **others)
    return problem, counts, counts @ (1 + x), squares / sd**2, powers


@pytest.mark.parametrize("seed", range(2))
def test_the_fewest_runs(seed):
    problem, counts, _, _, powers = line_and_curve(seed)
    plan = tdopt.plan(problem, power=0.9)
    assert (plan.total, plan.cost) == (counts[powers >= 0.9].sum(axis=1).min(), None)
    assert plan.power >= 0.9


@pytest.mark.parametrize("seed", range(2))
def test_with_a_cost(seed):
    problem, counts, costs, shifts, powers = line_and_curve(seed, cost="1 + x")
    best = tdopt.solve(problem, proof=False)
    plan = tdopt.plan(problem, budget=19, optimum=best)
    assert plan.cost == pytest.approx(sum(run.count * (1 + run.point["x"]) for run in plan.runs))
    assert plan.cost <= 19 + 1e-9
    assert plan.value * plan.cost == pytest.approx(shifts[costs <= 19 + 1e-9].max())
    assert tdopt.evaluate(problem, plan, optimum=best).value == pytest.approx(plan.value)
    assert tdopt.plan(problem, power=0.8, optimum=best).cost == pytest.approx(costs[powers >= 0.8].min())
    six = counts.sum(axis=1) == 6
    assert tdopt.plan(problem, 6, optimum=best).value == pytest.approx((shifts / costs)[six].max())


def test_a_dose_is_not_split_at_the_price_of_a_degree_of_freedom():
    models = {
        "saturating": tdopt.Model("1 + 40*(1 - exp(-0.5*dose))"),
        "emax": tdopt.Model("1 + E*dose/(D + dose)", {"E": (1, 200), "D": (0.1, 50)}),
    }
    problem = tdopt.Problem(
        {"dose": tdopt.Range(0, 10, 0.1)}, models, criterion="KL", noise=tdopt.Noise("poisson")
    )
    plan = tdopt.plan(problem, power=0.8)
    assert (plan.total, len(plan.runs), plan.comparisons[0].degrees_of_freedom) == (102, 3, 1)
    most_value = tdopt.plan(problem, 102)
    assert most_value.value > plan.value
    assert "a little less value but a power of 0.80" in most_value.warnings[0]


def test_power_goes_to_the_comparison_that_lacks_it():
    wide = dict.fromkeys("abc", (-100, 100))
    models = {
        "true": tdopt.Model("4*x^2 + x^3"),
        "line": tdopt.Model("a + b*x", wide),
        "parabola": tdopt.Model("a + b*x + c*x^2", wide),
    }
    plan = tdopt.plan(tdopt.Problem({"x": (-1, 1)}, models, noise=tdopt.Noise(sd=0.5)), power=0.8)
    # The parabola misses by 1/4 at best, at Chebyshev's four points, so each run adds 1/4 to the 7.85 needed.
    assert (plan.total, len(plan.runs)) == (32, 4)
    assert "as it is made for power" in str(plan)


def test_rounding_spends_a_budget():
    random = np.random.default_rng(0)
    for budget in 10 ** random.uniform(0, 7, 50):
        weights, costs = random.random(4), 10 ** random.uniform(-1, 1, 4)
        assert -1e-9 <= budget - rounded(weights, costs, budget) @ costs < costs.min()


@pytest.mark.parametrize(
    ("cost", "arguments", "message"),
    [
        (None, {"budget": 10}, "a budget needs the cost of a run"),
        ("2 + x", {"budget": 1.5}, "buys no run: the cheapest found costs 2.001"),
        ("2 + x", {"budget": 1e30}, "more than the limit"),
        ("2 + x", {"budget": -1}, "must be above 0"),
        ("2 + x", {"budget": 10, "runs": 3}, "either 'runs' or 'power' or 'budget'"),
        (None, {"runs": 3, "time_limit": 0}, "time limit must be above 0"),
        (None, {"runs": 3, "tolerance": 2}, "must be below 1"),
        (None, {"runs": 3, "progress": True}, "progress must be a function"),
    ],
)
def test_refusals(cost, arguments, message):
    with pytest.raises(tdopt.InputError, match=message):
        tdopt.plan(enzyme(cost=cost), **arguments)


def test_a_stopped_plan_says_so(monkeypatch):
    monkeypatch.setattr(
        "tdopt.lab.watch.Watch.is_past", lambda watch, _: setattr(watch, "stopped", True) or True
    )
    news = []
    plan = tdopt.plan(enzyme(), power=0.9, optimum=optimum(), time_limit=600, progress=news.append)
    assert (plan.status, plan.power >= 0.9) == ("time_limit", True)
    assert "the value and the power may be overstated" in plan.warnings[0]
    assert "trying 23 runs" in news


def test_a_limit_that_comes_before_any_design_is_an_error():
    for command, argument in ((tdopt.plan, 5), (tdopt.evaluate, {"x": [1, 2, 3]})):
        with pytest.raises(tdopt.TdoptError, match="came before any design was fitted") as caught:
            command(enzyme(), argument, time_limit=1e-9)
        assert caught.value.exit_code == 1
