import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import tdopt
from tests.lab.enzyme import enzyme, modified, optimum, plain

MODELS = Path(__file__).parents[2] / "models"


@cache
def solved(name):
    return tdopt.solve(tdopt.load(MODELS / f"{name}.yaml"), proof=False)


def inhibition(**space):
    problem = tdopt.Problem(models=tdopt.load(MODELS / "enzyme_inhibition.yaml").models, **space)
    return tdopt.solve(problem, proof=False)


def test_one_factor_is_drawn_as_in_the_paper():
    result = optimum()
    (axes,) = result.plot("models").axes
    reference, rival, *differences = axes.lines
    assert reference.get_ydata() == pytest.approx(modified(reference.get_xdata()), abs=1e-4)
    assert rival.get_ydata() == pytest.approx(plain(rival.get_xdata()), abs=1e-4)
    assert [line.get_xdata()[0] for line in differences] == pytest.approx([0.3848, 2.5955, 5], abs=1e-3)
    sizes = axes.collections[0].get_sizes()
    assert sizes[0] > sizes[1] > sizes[2]

    x, derivative = result.plot("derivative").axes[0].lines[1].get_data()
    assert derivative == pytest.approx(((modified(x) - plain(x)) / 0.05) ** 2 - result.value, abs=2e-3)


def test_power_and_convergence():
    runs, power = optimum().plot("power").axes[0].lines[0].get_data()
    assert np.interp([22, 23], runs, power) == pytest.approx([0.898, 0.910], abs=1e-3)
    assert optimum().plot("convergence").axes[0].lines[0].get_ydata()[-1] < 1e-6
    plan = tdopt.plan(enzyme(), 23, optimum=optimum())
    assert plan.plot().axes[0].collections[0].get_offsets().tolist() == [[23, plan.power]]


def test_two_factors_get_a_map_that_is_empty_outside_the_constraints():
    result = inhibition(factors={"S": (0, 30), "I": (0, 60)}, constraints=["S + 2*I <= 40"])
    (panel,) = result.curves["derivative"]
    z = np.array(panel["z"], dtype=float).reshape(len(panel["y"]), -1)
    excess = np.array(panel["x"]) + 2 * np.array(panel["y"])[:, None] - 40
    assert np.isnan(z[excess > 0.01]).all()
    assert np.isfinite(z[excess < -0.01]).all()
    assert np.nanmax(z) == pytest.approx(0, abs=1e-5)
    assert result.plot("derivative").axes[0].get_ylabel() == "I"


def test_candidates_are_drawn_where_they_are():
    points = np.random.default_rng(0).integers(0, 30, (40, 2))
    figure = inhibition(candidates={"S": points[:, 0], "I": points[:, 1]}).plot("derivative")
    assert set(map(tuple, figure.axes[0].collections[0].get_offsets().tolist())) == set(map(tuple, points))


def test_an_ode_gets_trajectories_and_slices():
    result = solved("reaction")
    for axes in result.plot("models").axes:
        assert (axes.get_xlabel(), axes.lines[0].get_xdata()[0]) == ("t", 0)
        assert f"{axes.get_ylabel()}0 = {axes.lines[0].get_ydata()[0]:g}" in axes.get_title()
    assert [axes.get_xlabel() for axes in result.plot("derivative").axes] == ["A0", "B0", "C0", "t"]


def test_priors_and_several_references():
    result = solved("dose_response_bayesian")
    assert ["band" in panel for panel in result.curves["models"]] == [False, False, True]
    assert len(result.plot("power").axes[0].lines) == 6
    assert len(json.dumps(result.curves, allow_nan=False)) < 25_000


def test_fits_that_tie_are_all_drawn():
    assert len(solved("several_best_fits").curves["models"][0]["lines"]) > 2


def test_a_crowded_support_gets_a_logarithmic_axis():
    models = {**enzyme().models, "modified": tdopt.Model("x^1.3/(1 + x^1.3)")}
    result = tdopt.solve(tdopt.Problem({"x": (0, 1000)}, models), proof=False)
    assert result.plot("derivative").axes[0].get_xscale() == "symlog"


def test_an_unknown_kind_names_those_there_are():
    with pytest.raises(tdopt.InputError, match=r"no plot 'residuals'\. It has 'models', 'derivative'"):
        optimum().plot("residuals")


def test_settings_that_differ_by_rounding_share_a_panel():
    square = "x^2*(1 - (z - 0.3)^2)"
    models = {"a": tdopt.Model(square), "b": tdopt.Model("c*x*(1 - (z - 0.3)^2)", {"c": (0, 2)})}
    design = {"x": [0.4, 1], "z": [0.3, 0.3 + 1e-8]}
    evaluation = tdopt.evaluate(tdopt.Problem({"x": (0, 1), "z": (0, 1)}, models), design)
    assert [axes.get_title() for axes in evaluation.plot("models").axes] == ["z = 0.3"]


def test_a_run_is_drawn_over_time_with_its_doses_inputs_and_samples():
    def model(rate, parameters=None):
        doses = [{"state": "c", "amount": 1, "time": 1, "every": 2, "count": 2}]
        return tdopt.ODEModel({"c": rate}, parameters, time="t", initial={"c": 0}, doses=doses)

    factors = {"u": {"levels": [0, 1], "switches": [2]}, "t": {"samples": [0.02, 2, 4]}}
    models = {"second": model("u - c^2"), "first": model("u - k*c", {"k": (0.1, 9)})}
    problem = tdopt.Problem(factors, models, units={"t": "h", "u": "L/h", "c": "mg"})
    evaluation = tdopt.evaluate(problem, {"u_1": [0], "u_2": [1]})
    axes, strip = evaluation.plot("models").axes
    assert (axes.get_ylabel(), strip.get_xlabel(), axes.get_xscale()) == ("c (mg)", "t (h)", "linear")
    lines = {line.get_label(): line.get_data() for line in axes.lines}
    assert list(lines["dose"][0]) == [1, 3]
    t, c = lines["second (reference)"]
    decay = (t > 1) & (t < 2)
    assert c[decay] == pytest.approx(1 / t[decay], abs=1e-4)
    assert sorted(c[t == 1]) == pytest.approx([0, 1])
    assert axes.collections[0].get_offsets()[:, 0].tolist() == [0.02, 2, 4]
    assert [each.tolist() for each in strip.patches[0].get_data()[:2]] == [[0, 1], [0, 2, 4]]


def test_named_levels_and_one_scale_for_a_factor_in_every_panel():
    models = {
        "own": tdopt.Model('x^1.3/(if(kind == "B", 1e4, 1) + x^1.3)'),
        "plain": tdopt.Model('x/(if(kind == "B", b, a) + x)', {"a": (0.01, 1e5), "b": (0.01, 1e5)}),
    }
    problem = tdopt.Problem({"x": (0, 5000), "kind": tdopt.Levels(["A", "B"])}, models)
    evaluation = tdopt.evaluate(problem, {"x": [0.3, 3, 400, 4000], "kind": ["A", "A", "B", "B"]})
    panels = evaluation.plot("models").axes
    along_x, along_kind = evaluation.plot("derivative").axes
    assert [axes.get_title() for axes in panels] == ["kind = A", "kind = B"]
    assert {axes.get_xscale() for axes in (*panels, along_x)} == {"symlog"}
    assert [label.get_text() for label in along_kind.get_xticklabels()] == ["A", "B"]
