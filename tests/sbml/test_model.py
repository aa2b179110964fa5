"""An SBML model among a problem's factors, parameters and formulas."""

import cloudpickle
import numpy as np
import pytest

import tdopt
from tests.sbml.writing import DECAY, compartment, course, parameter, reaction, species, write

T = np.array([0, 1, 2, 4])
#: R is made at the rate 1 + L and lost at the rate k·R. L is constant, and D decays by itself.
RECEPTOR = (
    compartment(),
    species("R", 0),
    species("D", 0),
    species("L", 2, boundary=True),
    parameter("k", 0.5),
    reaction("made", {}, {"R": 1}, "1 + L"),
    reaction("lost", {"R": 1}, {}, "k*R"),
    reaction("cleared", {"D": 1}, {}, "D"),
)


@pytest.fixture
def decay(tmp_path):
    return write(tmp_path / "decay.xml", *DECAY)


def close(values):
    return pytest.approx(list(values), rel=1e-7, abs=1e-8)


def test_a_factor_or_a_parameter_sets_an_initial_value_while_a_formula_means_the_course(decay):
    assert course(decay, "A²", T, {"A": 5}) == close(25 * np.exp(-T))
    assert course(decay, lambda A, k: A * k, T, parameters={"A": 4}) == close(2 * np.exp(-T / 2))


def test_a_definition_ties_one_symbol_to_others(decay):
    entries = {"parameters": {"half_life": 2}, "define": {"k": "log(2)/half_life", "share": "A/(A + B)"}}
    assert course(decay, "share", T, **entries) == close(0.5 ** (T / 2))
    assert course(decay, "A", T, define={"k": "if(t < 1, 0, 1)"}) == close(3 * np.exp(-(T - 1).clip(min=0)))


def test_doses(decay):
    doses = [{"state": "A", "amount": "A*k", "time": 2}]
    expected = 4 * np.exp(-T / 2) + (T >= 2) * 2 * np.exp(1 - T / 2)
    assert course(decay, "A", T, {"A": 4}, doses=doses) == close(expected)


@pytest.mark.parametrize(
    "given", [{"settings": {"L": 2}}, {"parameters": {"L": 2}}, {"define": {"L": "4*k"}}, {}], ids=str
)
def test_a_run_starts_from_the_steady_state_under_other_settings(tmp_path, given):
    path = write(tmp_path / "receptor.xml", *RECEPTOR)
    assert course(path, "R", T, steady_state={"L": 0}, **given) == close(6 - 4 * np.exp(-T / 2))


def test_a_species_that_the_steady_state_sets_starts_anew_with_the_run(tmp_path):
    path = write(tmp_path / "receptor.xml", *RECEPTOR)
    assert course(path, "R + D", T, {"D": 3}, steady_state={"D": 0}) == close(6 + 3 * np.exp(-T))
    assert course(path, "R + D", T, {"D": 3}, steady_state={}) == close(6 + 0 * T)


def test_a_switched_factor_and_a_parameter_by_level(tmp_path):
    path = write(tmp_path / "receptor.xml", *RECEPTOR)
    model = tdopt.SBMLModel(path, {"k": {"by": "strain", "value": {"wild": 0, "mutant": 1}}}, time="t")
    factors = {"t": (0, 4), "L": {"range": [0, 5], "switches": [1]}, "strain": {"levels": ["wild", "mutant"]}}
    points = [{"t": 3, "L_1": 0, "L_2": 4, "strain": strain} for strain in ("wild", "mutant")]
    rows = tdopt.simulate(tdopt.Problem(factors, {"m": model}), points).rows()
    assert [row["R"] for row in rows] == close([11, 5 - (4 + np.exp(-1)) * np.exp(-2)])


def test_constants_do_not_count_against_the_limit_on_parameters(tmp_path):
    names = [f"c{number}" for number in range(300)]
    path = write(
        tmp_path / "many.xml",
        compartment(),
        species("P", 0),
        *(parameter(name, 1) for name in names),
        *(reaction(f"by_{name}", {}, {"P": 1}, name) for name in names),
    )
    assert course(path, "P", [1]) == close([300])
    assert course(path, "P", [1], parameters=dict.fromkeys(names, 2) | {"c0": (0, 5)}) == close([599])


def test_one_model_serves_two_problems_and_can_be_pickled(decay):
    first = tdopt.Problem({"t": (0, 1), "k": (0, 1)}, {"m": tdopt.SBMLModel(decay, time="t")})
    second = tdopt.Problem({"t": (0, 1), "A": (0, 1)}, cloudpickle.loads(cloudpickle.dumps(first)).models)
    assert tdopt.simulate(first, {"t": [1], "k": [1]}).rows()[0]["B"] == pytest.approx(3 - 3 / np.e)
    assert tdopt.simulate(second, {"t": [2], "A": [1]}).rows()[0]["B"] == pytest.approx(1 - 1 / np.e)


def test_a_problem_file_solves_as_the_same_model_typed_in(tmp_path):
    back = (parameter("back", 0.2), reaction("return", {"B": 1}, {"A": 1}, "cell*back*B"))
    write(tmp_path / "model.xml", *DECAY, *back)
    (tmp_path / "problem.yaml").write_text(
        """
factors: {t: [0, 10]}
models:
  both_ways: {sbml: model.xml, time: t, responses: {y: A}}
  one_way: {sbml: model.xml, time: t, responses: {y: A}, parameters: {back: 0, k: [0.01, 5]}}
"""
    )
    models = {
        "both_ways": tdopt.Model("3*(0.2 + 0.5*exp(-0.7*t))/0.7"),
        "one_way": tdopt.Model("3*exp(-k*t)", {"k": (0.01, 5)}),
    }
    expected = tdopt.solve(tdopt.Problem({"t": (0, 10)}, models), proof=False)
    result = tdopt.solve(tdopt.load(tmp_path / "problem.yaml"), proof=False)
    assert result.converged
    assert result.value == pytest.approx(expected.value, rel=1e-5)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (
            "parameters: {kk: 0}",
            "sets 'kk', which neither its SBML file nor any formula uses. Did you mean 'k'",
        ),
        ("parameters: {step: 0}", "cannot set 'step', which is a reaction"),
        ("responses: {y: Bb}", "uses 'Bb', which is not a factor, a parameter or an id.*Did you mean 'B'"),
        ("define: {k: A + B}", "defines 'k' from 'A', 'B', but that is the id of a parameter"),
        ("define: {k: 2*k}", "in a circle: 'k'"),
        ("doses: [{state: k, amount: 1}]", "has a dose that goes into 'k', which no reaction"),
        ("steady_state: {kk: 0}", "has a steady state that sets 'kk'.*Did you mean 'k'"),
    ],
)
def test_a_wrong_name_is_refused_at_its_line(decay, entry, message):
    path = decay.with_name("problem.yaml")
    path.write_text(f"factors: {{t: [0, 1]}}\nmodels:\n  m:\n    sbml: decay.xml\n    {entry}\n    time: t\n")
    with pytest.raises(tdopt.InputError, match=f"problem.yaml:5: model 'm' .*{message}"):
        tdopt.load(path)


def test_a_factor_that_clashes_or_does_nothing_is_refused(decay):
    with pytest.raises(tdopt.InputError, match="measured at 'k', which is the id of a parameter"):
        tdopt.Problem({"k": (0, 1)}, {"m": tdopt.SBMLModel(decay, time="k")})
    with pytest.raises(tdopt.InputError, match=r"no model uses the factor 'cel'.*Did you mean 'cell'"):
        tdopt.Problem({"t": (0, 1), "cel": (1, 2)}, {"m": tdopt.SBMLModel(decay, time="t")})
    with pytest.raises(tdopt.InputError, match="cannot switch 'A'"):
        factors = {"t": (0, 2), "A": {"range": [0, 1], "switches": [1]}}
        tdopt.Problem(factors, {"m": tdopt.SBMLModel(decay, time="t")})
