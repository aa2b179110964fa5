"""The shipped problems against optima from an independent computation (tests/expected.csv)."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from pytest import approx

import tdopt
from tests.methods.problems import OPTIMA, columns, shipped

ODE = {"reaction", "reaction_continuous"}


@cache
def solved(name):
    return tdopt.solve(shipped(name), proof_time=120)


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum_is_reached_without_near_duplicates(name):
    result, factors = solved(name), shipped(name).space.factors
    assert result.status == "converged"
    assert result.value == approx(OPTIMA[name], rel=2e-6)
    assert result.value <= result.upper_bound <= result.value * (1 + 1e-6)
    assert sum(result.design.weights) == approx(1) and min(result.design.weights) > 1e-3
    for one, other in combinations(result.design.points, 2):
        assert max(abs(one[n] - other[n]) / (f.high - f.low) for n, f in factors.items()) > 0.01


@pytest.mark.parametrize("name", sorted(OPTIMA.keys() - ODE))
def test_the_proved_interval_holds_the_optimum(name):
    proof = solved(name).proof
    assert proof.lower_bound <= OPTIMA[name] <= proof.upper_bound
    assert proof.efficiency >= 0.9999


@pytest.mark.parametrize("name", sorted(ODE))
def test_an_ode_result_is_checked_on_a_finer_mesh_but_not_called_proved(name):
    result = solved(name)
    assert result.proof is None and "differential equations" in result.proof_reason
    assert "starts" in result.sampled
    assert [mesh["checked"] for mesh in result.meshes.values()] == [True, True]


@pytest.mark.parametrize(
    ("name", "points", "weights"),
    [
        ("michaelis_menten", [0.3848, 2.5955, 5], [0.3906, 0.3895, 0.2199]),
        ("exponential_quadratic", [-1, -0.6693, 0.1438, 0.9570], [0.2527, 0.4277, 0.2473, 0.0723]),
        ("sigmoid", [0, 0.441, 1.952, 10], [0.209, 0.385, 0.291, 0.115]),
        ("several_best_fits", [0, 0.737, 2, 3.263, 4], [0.244, 0.190, 0.131, 0.190, 0.244]),
        (
            "dose_response_bayesian",
            [0, 89.9, 129.6, 170.3, 220.2, 500],
            [0.26, 0.17, 0.091, 0.019, 0.31, 0.15],
        ),
        ("maximin_two_rivals", [-1, -0.703, -0.020, 0.569, 1], [0.227, 0.384, 0.217, 0.113, 0.059]),
    ],
)
def test_the_published_designs(name, points, weights):
    found = columns(solved(name), "x")
    assert found[0] == approx(points, abs=1e-3 * np.ptp(points))
    assert found[1] == approx(weights, abs=2e-3)


def test_a_fit_on_its_bound_is_reported():
    result = solved("reaction")
    assert sorted(result.design.weights) == approx([0.032, 0.415, 0.553], abs=1e-3)
    assert result.fits[0].at_bounds == ("k1",)
    assert "'k1' of model 'irreversible' sits on its bound 1." in result.warnings[0]
    assert solved("michaelis_menten").warnings == ()


def test_twenty_backward_euler_steps_give_the_value_in_the_paper():
    result = tdopt.solve(shipped("reaction").replace(mesh=tdopt.Mesh("backward", 20)))
    assert result.value == approx(1.932247e-3, rel=2e-6)


def test_fits_that_tie_are_listed_with_shares_that_give_the_bound():
    result = solved("several_best_fits")
    x, weights = columns(result, "x")

    def distance(x, h, m):
        return (1 - h * np.exp(-((x - m) ** 2))) ** 2

    assert len(result.fits) == 4 and sum(fit.share for fit in result.fits) == approx(1)
    assert [distance(x, **fit.parameters) @ weights for fit in result.fits] == approx(
        [result.value] * 4, rel=1e-5
    )
    mixed = sum(fit.share * distance(np.linspace(0, 4, 4001), **fit.parameters) for fit in result.fits)
    assert mixed.max() == approx(result.value, rel=2e-3)


def test_each_comparison_has_its_value_and_each_prior_row_its_fit():
    result = solved("dose_response_bayesian")
    assert len(result.fits) == 246
    assert sum(each.weight * each.value for each in result.comparisons) == approx(result.value)


def test_maximin_balances_the_efficiencies():
    result = solved("maximin_two_rivals")
    assert [each.efficiency for each in result.comparisons] == approx([result.value] * 2, rel=1e-5)
    assert result.comparisons[0].optimum == approx(OPTIMA["exponential_quadratic"], rel=2e-6)
