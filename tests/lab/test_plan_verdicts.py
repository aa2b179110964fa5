"""``plan(simulate=...)``: the chances of a right, a wrong and no verdict."""

import json

import numpy as np
import pytest

import tdopt
from tests.lab.enzyme import FITTED, enzyme, measure, optimum


def test_high_power_does_not_show_a_nested_rival_to_be_true():
    plan = tdopt.plan(enzyme(reference=FITTED), power=0.9, simulate=100, optimum=optimum())
    modified, plain = plan.simulation
    assert (modified.fitted_to, plain.fitted_to, plain.experiments) == (None, "modified", 100)
    assert (modified.right, modified.wrong) == pytest.approx((plan.power, 0), abs=0.08)
    assert (plain.right, plain.wrong, plain.undecided) == pytest.approx((0, 0.05, 0.95), abs=0.06)
    assert "plain, at its best fit to modified" in str(plan)
    assert json.loads(json.dumps(plan.to_dict()))["simulation"][0]["right"] == modified.right


def test_the_verdicts_are_those_of_analyze_on_correlated_samples():
    models = {
        "square": tdopt.Model("a*t^2", {"a": {"value": 1, "bounds": (0, 9)}}),
        "line": tdopt.Model("b*t", {"b": (0, 9)}),
    }
    noise = tdopt.Noise(sd=0.7, correlation_time=4)
    problem = tdopt.Problem({"t": {"range": [0, 2], "samples": 2, "spacing": 0.5}}, models, noise=noise)
    plan = tdopt.plan(problem, 2, simulate=12, seed=3)
    rows, random = plan.sheet(), np.random.default_rng([3, 0])
    t, verdicts = np.array([row["t"] for row in rows]).reshape(2, 2), []
    rho = np.exp(-np.diff(t)[:, 0] / 4)
    for _ in range(12):
        random.choice(1, p=[1.0])  # The row of the prior.
        z = random.standard_normal((2, 2))
        z[:, 1] = rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1]
        data = [row | {"y": y} for row, y in zip(rows, (t**2 + 0.7 * z).flat, strict=True)]
        verdicts.append(tdopt.analyze(problem, data).winner)
    assert 0 < verdicts.count("square") < 12
    assert plan.simulation[0].right == verdicts.count("square") / 12


def test_past_runs_count_and_a_reference_without_bounds_is_named():
    made = measure([0.38] * 12 + [2.6] * 12 + [5] * 8)
    plan = tdopt.plan(enzyme(), 1, data=made, simulate=20, optimum=optimum())
    assert (plan.simulation[0].right > 0.75, plan.simulation[1].right) == (True, 0)
    assert any("never names another model over it" in each for each in plan.warnings)
