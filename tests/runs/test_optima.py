"""Designs of whole runs against known optima, and how they are printed and saved.

The optima come from each model's closed form, written out sample by sample in NumPy and SciPy.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import tdopt

OPTIMA = {
    "fixed_samples": 5.385320e-2,
    "free_samples": 5.656329e-2,
    "correlated_samples": 20.66038,
    "costly_time": 9.313301e-3,
    "stepped_feed": 1.596388e-2,
    "repeated_infusion": 58.03143,
    "mixture_named_catalyst": 1.929012,
    "enzyme_preparations": 0.6889858,
}


@cache
def solved(name):
    return tdopt.solve(tdopt.load(Path(__file__).parent / "problems" / f"{name}.yaml"), proof=False)


def rows(result):
    return [list(point.values()) for point in result.design.points]


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum_is_reached(name):
    assert solved(name).converged
    assert (solved(name).value, solved(name).upper_bound) == approx((OPTIMA[name],) * 2, rel=2e-6)


@pytest.mark.parametrize("name", OPTIMA)
def test_a_result_loads_as_it_was_saved(name, tmp_path):
    solved(name).save(tmp_path / "result.json")
    loaded = tdopt.load_result(tmp_path / "result.json")
    assert loaded == solved(name) and str(loaded) == str(solved(name))


def test_a_run_is_printed_as_its_settings_and_its_times():
    result = solved("free_samples")
    assert list(result.design.points[0]) == ["A0", "t_1", "t_2", "t_3"]
    assert rows(result) == approx(np.array([[0.6, 1.466, 3.466, 5.466], [2, 0.468, 8, 10]]), abs=2e-3)
    assert ", 8, 10  0.304" in str(result)
    assert "Every run is sampled at t = 1, 2, 4, 8." in str(solved("fixed_samples"))
    assert "1, 0, 1  1.0000" in str(solved("stepped_feed"))


def test_with_a_cost_the_weights_are_shares_of_the_budget():
    result = solved("costly_time")
    assert result.design.weights == approx((0.641, 0.245, 0.114), abs=1e-3)
    assert result.layout.costs == approx([1 + t / 2 + a for a, t in rows(result)])


def test_levels_have_their_names_and_columns_their_units():
    result = solved("enzyme_preparations")
    assert {point["prep"] for point in result.design.points} <= {"fresh", "frozen", "dried"}
    assert "S (µM)" in str(result) and " frozen " in str(result) and " µM/s, " in str(result)


def test_every_run_keeps_to_an_equality():
    assert [sum(row[:3]) for row in rows(solved("mixture_named_catalyst"))] == approx([100] * 7, rel=1e-11)


def decay(t, **options):
    models = {
        "second_order": tdopt.Model("A0/(1 + k*A0*t)", {"k": 0.7}, prior=options.pop("prior", None)),
        "reversible": tdopt.Model("A0*(e + (1 - e)*exp(-k*t))", {"k": (0.01, 5), "e": (0, 0.9)}),
        **options.pop("more", {}),
    }
    return tdopt.Problem({"A0": options.pop("A0", (0.2, 2)), "t": t}, models, **options)


@pytest.mark.parametrize("method", ["2-adapt-md", "dette", "blankenship-falk"])
def test_the_other_methods_take_runs(method):
    problem = decay(tdopt.Range(0, 10, samples=3, spacing=2))
    result = tdopt.solve(problem, method=method, tolerance=1e-3, proof=False)
    assert result.converged and result.value == approx(OPTIMA["free_samples"], rel=1e-3)


def test_searching_the_levels_gives_what_listing_them_does():
    """With a prior, two rivals under maximin, KL, correlation, a cost and a constraint at once."""
    levels = np.arange(1, 21) / 2
    options = {
        "A0": tdopt.Levels([0.5, 2]),
        "prior": tdopt.Prior({"k": [0.5, 0.9]}),
        "more": {"power": tdopt.Model("A0/(1 + t)^n", {"n": (0.1, 3)})},
        "combine": "maximin",
        "criterion": "KL",
        "noise": tdopt.Noise("lognormal", 0.1, correlation_time=2),
        "cost": "3 + A0 + t_3/2",
        "constraints": ["t_1 <= 3"],
    }
    factor = tdopt.Levels(levels, samples=3)
    searched = decay(factor, **options)
    runs = [(a, *levels[[i, j, k]]) for a in (0.5, 2) for k in range(20) for j in range(k) for i in range(j)]
    listed = decay(
        factor, candidates=dict(zip(searched.space.names, np.transpose(runs), strict=True)), **options
    )
    assert listed.space.finite and not searched.space.finite
    one, other = (tdopt.solve(problem, proof=False) for problem in (searched, listed))
    assert one.converged and other.converged and one.value == approx(other.value, rel=3e-6)


def test_a_single_protocol_has_a_value():
    models = {"falling": tdopt.Model("1/t"), "flat": tdopt.Model("c", {"c": (0, 2)})}
    result = tdopt.solve(tdopt.Problem({"t": {"samples": [1, 2, 4]}}, models), proof=False)
    assert list(result.design) == [({}, 1.0)] and result.value == approx(3 * np.var([1, 1 / 2, 1 / 4]))


def test_a_mean_below_the_limit_is_warned_of():
    problem = decay({"samples": [1, 10]}, A0=tdopt.Levels([1, 2]), noise=tdopt.Noise(sd=0.1, limit=0.13))
    warnings = tdopt.solve(problem, proof=False).warnings
    assert any("expects y = 0.125 at A0 = 1, t = 10, below the limit of 0.13" in each for each in warnings)
    problem = decay({"samples": [1, 10]}, A0=tdopt.Levels([1, 2]), noise=tdopt.Noise(sd=0.1, limit=0.12))
    assert not any("limit" in each for each in tdopt.solve(problem, proof=False).warnings)


def dosed(t, dose):
    """Two decays against one, fed by the same doses."""
    two = tdopt.ODEModel(
        {"fast": "-20*fast", "slow": "-slow/x/300"},
        time="t",
        initial={"fast": 0, "slow": 0},
        responses={"y": "fast + slow"},
        doses=[{"state": state, **dose} for state in ("fast", "slow")],
    )
    one = tdopt.ODEModel({"y": "-y/300"}, time="t", initial={"y": 0}, doses=[{"state": "y", **dose}])
    return tdopt.Problem({"x": (1, 1.01), "t": t}, {"two": two, "one": one})


@pytest.mark.parametrize("samples", [1, 2])
def test_the_end_of_a_short_infusion_is_found_in_a_long_range(samples):
    dose = {"amount": "1 + 0.1*(x - 1)", "time": 333.3, "duration": 0.05}
    t = (0, 1000) if samples == 1 else tdopt.Range(0, 1000, samples=2)
    result = tdopt.solve(dosed(t, dose), proof=False)
    assert result.converged and rows(result) == [approx([1.01, *[333.35] * samples], rel=1e-9)]
    assert result.value == approx(samples * (1.001 * (1 - np.exp(-1))) ** 2, rel=1e-5)


def test_a_trough_is_sampled_just_before_the_dose():
    doses = [{"state": "y", "amount": 1, "every": 2, "count": 2}]
    models = {
        name: tdopt.ODEModel({"y": rate}, time="t", initial={"y": 0}, doses=doses)
        for name, rate in {"kept": "0*y", "cleared": "-y"}.items()
    }
    problem = tdopt.Problem({"t": (0, 2.2)}, models, noise=tdopt.Noise(sd="mean"))
    result = tdopt.solve(problem, proof=False)
    assert 2 - 1e-8 < rows(result)[0][0] < 2 and result.value == approx((1 - np.exp(-2)) ** 2, rel=1e-6)
    assert "Take the sample at t = 2 just before the dose or switch at that time." in result.warnings


def test_an_algebraic_model_sees_the_input_in_force():
    factors = {"u": tdopt.Levels([1, 2], switches=[2, 4]), "t": {"samples": [1, 2, 5]}}
    models = {"follows": tdopt.Model("u*t"), "lags": tdopt.Model("u_1*t")}
    result = tdopt.solve(tdopt.Problem(factors, models, constraints=["u_1 <= u_2"]), proof=False)
    assert rows(result) == [[1, 2, 2]] and result.value == approx(2**2 + 5**2)


def test_the_oral_example_goes_from_a_design_to_a_verdict():
    """The value is that of SciPy's integrator and least squares at this design."""
    problem = tdopt.load(Path(__file__).parents[2] / "models" / "oral_doses.yaml")
    result = tdopt.solve(problem, proof=False)
    assert result.converged and result.value == approx(0.5603127, rel=2e-6)
    plan = tdopt.plan(problem, runs=24, optimum=result)
    data = tdopt.simulate(problem, plan, model="saturable", noise=True, seed=0).rows()
    assert len(data) == 4 * 24 and "favour 'saturable'" in str(tdopt.analyze(problem, data))
