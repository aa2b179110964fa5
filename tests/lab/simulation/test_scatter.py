"""Simulated measurements have the moments that the noise states."""

import numpy as np
import pytest

import tdopt
from tdopt.lab.simulation.scatter import Scatter

RUNS = 20_000


def problem_with(noise, factor=(0, 1)):
    return tdopt.Problem({"t": factor}, {"m": tdopt.Model("t")}, noise=noise, criterion="KL")


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        (tdopt.Noise(sd="0.5*mean + t"), 0.6**2),
        (tdopt.Noise("lognormal", sd=0.5), 0.16 * np.expm1(0.25)),
        (tdopt.Noise("gamma", shape=4), 0.04),
        (tdopt.Noise("poisson"), 0.4),
        (tdopt.Noise("bernoulli"), 0.24),
    ],
)
def test_mean_and_variance(noise, variance):
    rows = np.full((RUNS, 1), 0.4)
    values = Scatter(problem_with(noise), rows, np.arange(RUNS), rows).draw(np.random.default_rng(0))
    assert values.mean() == pytest.approx(0.4, abs=4 * np.sqrt(variance / RUNS))
    assert values.var() == pytest.approx(variance, rel=0.08)


def test_errors_are_correlated_within_a_run_whatever_the_order_of_the_rows():
    times = np.array([3.0, 0.0, 1.0])
    problem = problem_with(tdopt.Noise(sd=2, correlation_time=2), {"samples": [0, 1, 3]})
    rows, runs = np.repeat(times, RUNS)[:, None], np.tile(np.arange(RUNS), 3)
    errors = (Scatter(problem, rows, runs, rows).draw(np.random.default_rng(0)) - rows).reshape(3, RUNS)
    assert np.cov(errors) / 4 == pytest.approx(np.exp(-np.abs(times[:, None] - times) / 2), abs=0.04)
    assert np.corrcoef(errors[0, :-1], errors[1, 1:])[0, 1] == pytest.approx(0, abs=0.03)


def test_a_mean_that_the_family_cannot_have_is_refused():
    with pytest.raises(tdopt.InputError, match="bernoulli noise cannot be drawn for 'y' at t = 2"):
        tdopt.simulate(problem_with(tdopt.Noise("bernoulli")), {"t": [1, 2]}, noise=True)
