"""Problems that mislead a local search or a Newton step. Each answer is known or checked by brute force."""

import numpy as np
import pytest
from pytest import approx

import tdopt
from tests.methods.problems import OPTIMA, WIDE, columns, pair, polynomial, shipped

PLANE = ("a + b*x + c*z", {"a": WIDE, "b": WIDE, "c": WIDE})
SQUARE = {"x": (-1, 1), "z": (-1, 1)}


def spike(width):
    """A line misses a spike of height 1/2 by 1/4, so the optimum is just below 1/16."""
    return pair({"x": (0, 1)}, f"x^2 + 0.5*exp(-((x - 0.612345)/{width})^2)", *polynomial(1))


def test_a_peak_a_thousandth_of_the_range_wide_is_found_by_the_search():
    assert tdopt.solve(spike(3e-4), proof=False).value == approx(1 / 16, rel=1e-4)


def test_a_peak_too_narrow_for_a_scan_is_found_with_the_proof():
    result = tdopt.solve(spike(2e-6), proof_time=120)
    assert result.value == approx(1 / 16, rel=1e-5) and result.proof.efficiency >= 0.9999


def test_a_basin_too_narrow_for_the_starts_is_found_with_the_proof():
    problem = pair(
        {"x": (0, 1)}, "x", "a*x^2 + x*(1 - x)*0.9*exp(-((c - 0.3721)/1e-5)^2)", {"a": (0, 2), "c": (0, 1)}
    )
    # In the basin the rival misses by a tenth as much as outside it: (sqrt(2) - 1)/2.
    proved = tdopt.solve(problem, proof_time=120)
    assert proved.value == approx(((2**0.5 - 1) / 2) ** 2 / 100, rel=1e-5)
    assert proved.proof.lower_bound <= proved.value <= proved.proof.upper_bound


def test_a_rival_with_many_local_fits_is_fitted_globally():
    result = tdopt.solve(pair({"x": (0, 3)}, "x/3", "sin(w*x)", {"w": (0, 30)}), proof_time=120)
    x, weights = columns(result, "x")
    everywhere = (np.sin(np.linspace(0, 30, 600_001)[:, None] * x) - x / 3) ** 2 @ weights
    assert result.value == approx(everywhere.min(), rel=1e-5)
    assert result.proof.efficiency >= 0.9999


def test_a_best_fit_in_a_corner_of_the_bounds_is_found():
    bounds = {"v": (0.2, 3), "k": (0.1, 2), "a": (-6, 6), "r": (0.07, 9), "c": (-5, 5)}
    problem = pair({"x": (0, 2)}, "-3.5*x^2 - 0.7*exp(-2.8*x)", "v*x/(k + 2*x) + a*exp(-r*x) + c", bounds)
    proof = tdopt.solve(problem, proof_time=120).proof
    assert proof.lower_bound <= tdopt.solve(problem, proof=False).value <= proof.upper_bound


@pytest.mark.parametrize(
    ("problem", "optimum", "size"),
    [
        pytest.param(
            pair({"x": (0, 1)}, "1 + x", "a*x + b*x^2", {"a": WIDE, "b": WIDE}), 1, 1, id="one point"
        ),
        pytest.param(pair({"x": (-1, 1)}, "abs(x)", *polynomial(2)), 1 / 64, 5, id="kink"),
        pytest.param(pair({"x": (0, 1)}, "sqrt(x)", *polynomial(1)), 1 / 64, 3, id="infinite slope"),
        pytest.param(
            pair({"x": (0, 1)}, "x^2", "a*b*x + c", {"a": (0.1, 9), "b": (0.1, 9), "c": WIDE}),
            1 / 64,
            3,
            id="redundant",
        ),
        pytest.param(pair({"x": (0, 3)}, "x^2", "x", {}), 36, 1, id="nothing to fit"),
        pytest.param(pair(SQUARE, "x^2 + z", *PLANE), 1 / 4, 3, id="idle factor"),
        pytest.param(
            pair(SQUARE, "x^2 + z^2", *PLANE, constraints=["x^2 + z^2 <= 1"]), 1 / 4, 4, id="ring of peaks"
        ),
        pytest.param(
            pair(SQUARE, "(3*x + 4*z)^2/25", *PLANE, constraints=["x^2 + z^2 <= 1"]),
            1 / 4,
            4,
            id="singular on a disc",
        ),
        pytest.param(
            pair({"x": (0, 1), "z": (0, 1)}, "4*x*z", *PLANE, constraints=["x + z <= 1", "x + z >= 1"]),
            1 / 4,
            3,
            id="mixture",
        ),
    ],
)
def test_degenerate_problems_reach_their_closed_form_on_few_points(problem, optimum, size):
    result = tdopt.solve(problem, proof=False)
    assert result.converged and result.value == approx(optimum, rel=2e-6)
    assert len(result.design) <= size


def test_bounds_that_span_many_decades():
    bounds = {"V": (-1e9, 1e9), "K": (0, 1e9)}
    result = tdopt.solve(pair({"x": (0.001, 5)}, "x/(1 + x) + 0.1*x", "V*x/(K + x)", bounds), proof=False)
    assert result.value == approx(OPTIMA["michaelis_menten"], rel=2e-6)


def test_cutting_planes_converge_when_every_second_order_step_fails(monkeypatch):
    monkeypatch.setattr("tdopt.methods.line_search.propose", lambda *_: None)
    monkeypatch.setattr("tdopt.methods.auto.lower_the_bound", lambda *_: None)
    result = tdopt.solve(shipped("michaelis_menten"), proof=False)
    assert result.converged and result.value == approx(OPTIMA["michaelis_menten"], rel=2e-6)


def test_a_list_of_candidates_is_proved_by_enumeration():
    x = np.r_[-1, -0.5, 0.5, 1, np.random.default_rng(0).uniform(-1, 1, 5000)]
    result = tdopt.solve(pair(None, "x^3", *polynomial(1), candidates={"x": x}))
    assert result.value == approx(1 / 16, rel=1e-6) and set(columns(result, "x")[0]) <= set(x)
    assert (result.proof.lower_by, result.proof.upper_by) == ("convexity", "enumeration")


def test_a_proof_without_time_is_no_proof():
    result = tdopt.solve(shipped("sigmoid_bayesian"), proof_time=0.001)
    assert result.converged and result.proof is None and "Raise the proof time" in result.proof_reason


def test_a_mesh_that_is_too_coarse_is_refined_until_the_value_holds(monkeypatch):
    def decay(**tolerance):
        truth = tdopt.ODEModel({"y": "-8*y^2"}, time="t", initial={"y": 1})
        rival = tdopt.ODEModel({"y": "-k*y"}, {"k": (0.01, 30)}, time="t", initial={"y": 1})
        return tdopt.solve(tdopt.Problem({"t": (0, 9)}, {"truth": truth, "rival": rival}), **tolerance)

    exact = tdopt.solve(
        pair({"t": (0, 9)}, "1/(1 + 8*t)", "exp(-k*t)", {"k": (0.01, 30)}), tolerance=1e-9, proof=False
    )
    for module in ("criteria.accuracy", "search.mesh_check"):
        monkeypatch.setattr(f"tdopt.{module}.FIRST_ACCURACY", 1e-2)
    result = decay(tolerance=1e-8)
    assert result.converged and result.value == approx(exact.value, rel=2e-8)


@pytest.mark.parametrize("end", [1e5, 1e9])
def test_a_design_that_lies_decades_below_the_end_of_its_range(end):
    short, long = (
        tdopt.solve(pair({"t": (0, high)}, "1/(1 + 0.8*t)", "exp(-k*t)", {"k": (0.01, 5)}), proof=False)
        for high in (50, end)
    )
    assert long.converged
    assert long.value == approx(short.value, rel=2e-6) and len(long.design) == 2


def test_a_fit_that_exists_only_while_some_point_has_no_weight():
    """On three of these levels a faster sine fits exactly, so the fourth needs a little weight."""
    x, bounds = np.array([0, 0.5, 1, 2]), {"a": (-3, 3), "w": (0.17, 9), "c": (-5, 5)}
    truth = "-0.17*sin(2.042*x) + 0.13*x^1.915 - 0.155*x"
    result = tdopt.solve(pair({"x": {"levels": list(x)}}, truth, "a*sin(w*x) + c", bounds), proof_time=120)
    assert result.converged and len(result.design) == 4 and result.proof.efficiency >= 0.9999
