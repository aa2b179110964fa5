"""The methods of the paper, their settings, and the solvers that serve them."""

import pytest
from pytest import approx

import tdopt
from tests.methods.problems import OPTIMA, pair, polynomial, shipped

MENTEN = OPTIMA["michaelis_menten"]
LATTICE = pair({"x": {"levels": [k / 10 for k in range(-10, 11)]}}, "x^3", *polynomial(1))


@pytest.mark.parametrize("method", ["2-adapt-md", "vdm", "dette", "blankenship-falk"])
def test_each_method_meets_the_tolerance_of_the_paper(method):
    result = tdopt.solve(shipped("michaelis_menten"), profile="paper-open", method=method, proof=False)
    assert (result.status, result.method) == ("converged", method)
    assert MENTEN - 1e-5 <= result.value <= MENTEN * (1 + 1e-7) <= result.upper_bound * (1 + 2e-7)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("2-adapt-md", "michaelis_menten"),
        ("2-adapt-md", "several_best_fits"),
        ("2-adapt-md", "maximin_two_rivals"),
        ("dette", "enzyme_inhibition"),
        ("dette", "dose_response"),
        ("blankenship-falk", "kl_lognormal"),
    ],
)
def test_the_default_tolerance_is_reached_too(method, name):
    result = tdopt.solve(shipped(name), method=method, proof=False)
    assert result.converged and result.value == approx(OPTIMA[name], rel=2e-6)


def test_dette_takes_several_responses():
    problem = pair(
        {"x": (0, 3)},
        {"u": "exp(-x)", "v": "x^2/9"},
        {"u": "exp(-k*x)", "v": "a*k*x"},
        {"k": (0.1, 5), "a": (0, 2)},
    )
    auto, dette = (tdopt.solve(problem, method=method, proof=False) for method in ("auto", "dette"))
    assert dette.converged and dette.value == approx(auto.value, rel=2e-6)


@pytest.mark.parametrize(("method", "role"), [("disc-md", "weights"), ("blankenship-falk", "full")])
def test_on_a_finite_space_the_weights_are_a_linear_program(method, role):
    result = tdopt.solve(LATTICE, method=method)
    assert result.value == approx(1 / 16, rel=1e-6) and result.solvers[role].name == "highs"


def test_the_full_program_runs_on_a_global_solver_under_a_time_limit(tmp_path):
    profile = tmp_path / "brief.yaml"
    profile.write_text("extends: paper-open\nroles:\n  full: {solver: scip, time_limit: 0.2}\n")
    result = tdopt.solve(shipped("michaelis_menten"), profile=profile, method="blankenship-falk", proof=False)
    assert result.value == approx(MENTEN, abs=1e-5) and result.solvers["full"].name == "scip"


@pytest.mark.parametrize(
    ("role", "solver"), [("fit", "ipopt"), ("fit", "scipy"), ("point", "scip"), ("point", "ipopt")]
)
def test_a_named_solver_gets_the_solves_of_its_role(role, solver):
    result = tdopt.solve(shipped("michaelis_menten"), solvers={role: solver}, proof=False)
    assert result.value == approx(MENTEN, rel=1e-5)
    assert result.solvers[role].name == solver


def test_the_settings_of_the_paper_take_effect():
    def run(**settings):
        return tdopt.solve(shipped("michaelis_menten"), method="2-adapt-md", proof=False, **settings)

    assert run(max_iterations=2, inner_max_iterations=1).value < run(max_iterations=2).value
    assert run(max_iterations=2, inner_tolerance=1e9).value < run(max_iterations=2).value
    assert run(max_iterations=1, starts=70).sampled.startswith("Each fit was tried from up to 71 starts")
    assert run(max_iterations=3, regulariser=1).value < 0.999 * run(max_iterations=3).value


@pytest.mark.parametrize(
    ("method", "name", "cause"),
    [
        ("disc-md", "michaelis_menten", "needs a finite space"),
        ("dette", "maximin_two_rivals", "maximin is not smooth"),
        ("vdm", "maximin_two_rivals", "maximin is not smooth"),
        ("blankenship-falk", "dose_response_bayesian", "246 are above its limit"),
    ],
)
def test_a_method_that_cannot_cope_names_one_that_can(method, name, cause):
    with pytest.raises(tdopt.InputError, match=f"{cause}.*'auto'"):
        tdopt.solve(shipped(name), method=method)
