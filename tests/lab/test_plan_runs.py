"""Plans of whole runs and on awkward lattices. Linear rivals let least squares check them."""

import pickle

import numpy as np
import pytest
from scipy import linalg, stats

import tdopt
from tdopt.lab.planning.exact.resolution import all_values, around

WIDE = dict.fromkeys("abc", (-100, 100))
DECAY = {
    "curved": tdopt.Model({"p": "dose*exp(-t/3)", "q": "dose*t^2/40"}),
    "straight": tdopt.Model({"p": "dose*(a + b*t)", "q": "c*dose*t"}, WIDE),
}


def sampled(t, tau=None, **others):
    noise = tdopt.Noise(sd=0.5, correlation_time=tau)
    return tdopt.Problem({"dose": (1, 2), "t": t}, DECAY, noise=noise, **others)


def noncentrality(rows, tau):
    """The generalised sum of squares of the straight model, and the test's degrees of freedom."""
    total, freedom = 0.0, -3
    for name in "pq":
        taken = [[row["run"], row["dose"], row["t"]] for row in rows if row.get(name, 0) is not None]
        run, dose, t = np.array(taken).T
        correlation = (run[:, None] == run) * np.exp(-abs(t[:, None] - t) / tau) if tau else np.eye(len(t))
        columns = [np.exp(-t / 3), t**0, t] if name == "p" else [t**2 / 40, t]
        white = linalg.solve_triangular(np.linalg.cholesky(correlation), (dose * columns).T / 0.5, lower=True)
        total += np.linalg.lstsq(white[:, 1:], white[:, 0])[1][0]
        freedom += len(set(zip(dose, t, strict=True)))
    return total, freedom


def assert_power_holds(plan, rows, tau):
    shift, freedom = noncentrality(rows, tau)
    assert plan.comparisons[0].degrees_of_freedom == freedom
    assert plan.power == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, freedom), freedom, shift), rel=1e-6)


@pytest.mark.parametrize(
    ("t", "tau"),
    [
        ({"samples": [0, 1, 4, 10]}, 2),
        ({"range": [0, 10], "samples": 5, "spacing": 0.7, "step": 0.5}, None),
        ({"range": [0, 10], "samples": 3, "spacing": 1.23456, "digits": 2}, 2),
        ({"levels": (np.arange(40) / 4).tolist(), "samples": 6}, None),
    ],
)
def test_the_power_counts_every_sample_and_the_sheet_keeps_the_spacing(t, tau):
    plan = tdopt.plan(sampled(t, tau), 3)
    assert plan.efficiency > 0.9
    assert_power_holds(plan, plan.sheet(), tau)
    assert [row["run"] for row in plan.sheet()] == sorted([1, 2, 3] * (len(plan.sheet()) // 3))
    times = np.array([row["t"] for row in plan.sheet()]).reshape(3, -1)
    assert np.diff(times).min() >= t.get("spacing", 0.25) - 1e-12
    assert (times % t.get("step", 0.25) == 0).all() or all(x == float(f"{x:.2g}") for x in times.flat)


@pytest.mark.parametrize("tau", [None, 2])
@pytest.mark.parametrize("t", [{"samples": [0, 4, 10]}, {"range": [0, 10], "samples": 3, "spacing": 1}])
def test_past_runs_count_for_the_samples_that_they_have(t, tau):
    samples = [(1, 1, 0), (1, 1, 3), (1, 1, 6), (1, 1, 9), (2, 2, 5), (3, 1.5, 0), (3, 1.5, 4), (3, 1.5, 10)]
    made = [{"run": 10 + run, "dose": dose, "t": time, "p": 1.0, "q": 1.0} for run, dose, time in samples]
    made[1]["p"] = made[6]["q"] = None
    plan = tdopt.plan(sampled(t, tau, cost="1 + dose"), budget=7, data=made)
    assert plan.runs_made == 3
    assert_power_holds(plan, made + plan.sheet(), tau)
    assert plan.value * (plan.cost + 2 + 3 + 2.5) == pytest.approx(noncentrality(made + plan.sheet(), tau)[0])


def test_a_sheet_is_evaluated_as_its_plan_is(tmp_path):
    problem = sampled({"range": [0, 10], "samples": 2}, cost="1 + t_2", units={"t": "h", "p": "mg/L"})
    best = tdopt.solve(problem, proof=False)
    plan = tdopt.plan(problem, budget=60, optimum=best)
    plan.write_sheet(tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_text().startswith("run,dose,t (h),p (mg/L),q\n1,")
    counted = [{**run.point, "count": run.count} for run in plan.runs]
    for design in (tmp_path / "runs.csv", plan.sheet(), counted, plan):
        assert tdopt.evaluate(problem, design, optimum=best).value == pytest.approx(plan.value)


def test_runs_that_leave_nothing_to_choose():
    models = {"square": tdopt.Model("t^2"), "line": tdopt.Model("a + b*t", WIDE)}
    plan = tdopt.plan(
        tdopt.Problem({"t": {"samples": [0, 1, 2]}}, models, noise=tdopt.Noise(sd=1)), power=0.8
    )
    assert (plan.total, len(plan.sheet())) == (12, 36)  # Each run adds 2/3 to the 7.85 needed.
    assert "12 runs of 3 samples" in str(plan)


@pytest.mark.parametrize("resolution", [{}, {"step": 0.5}, {"step": 10}, {"digits": 2}])
def test_rounded_shares_keep_their_sum(resolution):
    models = {
        "blend": tdopt.Model('sqrt(x + 0.3)*y/50 + if(kind == "=B", y*z^2/1e4, 0)'),
        "plane": tdopt.Model("a*x + b*y + c*z", WIDE),
    }
    factors = {name: {"range": [0, 100], **resolution} for name in "xyz"} | {
        "kind": tdopt.Levels(["A", "=B"])
    }
    plan = tdopt.plan(tdopt.Problem(factors, models, constraints=["x + y + z == 100"]), 9)
    assert plan.efficiency > 0.9
    assert "=B" in str(plan)
    for run in plan.runs:
        *shares, kind = run.point.values()
        assert (sum(shares), kind in ("A", "=B")) == (pytest.approx(100, abs=1e-10), True)
        assert all(x == float(f"{x:.{resolution.get('digits', 5)}g}") for x in shares)
        assert all(x % resolution["step"] == 0 for x in shares if "step" in resolution)


def test_significant_digits():
    dose = tdopt.Range(0.0975, 1050, digits=2)
    assert around(dose, 9.96, 2) == [10, 9.9, 9.8, 11]
    assert (around(dose, 0, 1), around(dose, 1050, 1)) == ([0.098], [1000])
    assert len(all_values(dose, 1000)) == 2 + 4 * 90 + 1
    with pytest.raises(tdopt.InputError, match="'dose' has no number so short in its range"):
        tdopt.plan(tdopt.Problem({"dose": tdopt.Range(101, 104, digits=2), "t": (0, 9)}, DECAY), 3)


def test_a_mean_below_the_limit_gets_a_warning():
    problem = tdopt.Problem(
        {"dose": (1, 2), "t": (0, 10)}, DECAY, noise=tdopt.Noise(sd=0.01, limit={"p": 0.1})
    )
    (warning,) = tdopt.plan(problem, 6).warnings
    assert "t = 10, below the limit of 0.1" in warning


def test_rounding_does_not_carry_a_sample_across_a_dose():
    def model(rate, parameters=None):
        doses = [{"state": "c", "amount": 1, "every": 2, "count": 2}]
        return tdopt.ODEModel({"c": rate}, parameters, time="t", initial={"c": 0}, doses=doses)

    models = {"second": model("-2*c^2"), "first": model("-k*c", {"k": (0.01, 9)})}
    problem = tdopt.Problem({"t": (0, 2.1)}, models, criterion="KL", noise=tdopt.Noise("lognormal", 0.1))
    plan = tdopt.plan(problem, 20)
    assert 1.9999 in [run.point["t"] for run in plan.runs]
    assert plan.efficiency > 0.99


def test_a_plan_can_be_pickled_although_its_problem_holds_functions():
    plan = tdopt.plan(sampled({"samples": [0, 4, 10]}, cost=lambda dose: 1 + dose), budget=9)
    copy = pickle.loads(pickle.dumps(plan))
    assert (copy, str(copy), copy.sheet()) == (plan, str(plan), plan.sheet())
