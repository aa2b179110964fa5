"""Noise families, constraints and priors, checked with SciPy alone.

A design is optimal if a separate fit gives its value, and the distance of that fit nowhere exceeds it.
"""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize, minimize_scalar

import tdopt
from tests.methods.problems import columns, pair


def poisson(mean, rival):
    counts = np.arange(80)[:, None]
    return (
        stats.poisson.pmf(counts, mean)
        * (stats.poisson.logpmf(counts, mean) - stats.poisson.logpmf(counts, rival))
    ).sum(0)


def by_quadrature(family):
    """KL(reference ‖ rival) as an integral over the reference's quantiles."""
    scores, weights = np.polynomial.hermite_e.hermegauss(21)

    def divergence(mean, rival):
        y = family(mean).ppf(stats.norm.cdf(scores)[:, None])
        return weights @ (family(mean).logpdf(y) - family(rival).logpdf(y)) / weights.sum()

    return divergence


def check(result, distance, support, everywhere, start):
    weights = np.array(result.design.weights)
    fit = minimize(
        lambda p: distance(support, p) @ weights / result.value,
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-13},
    )
    assert result.converged and fit.fun == approx(1, rel=1e-6)
    assert distance(everywhere, fit.x).max() <= result.value * (1 + 2e-4)


@pytest.mark.parametrize(
    ("keys", "divergence"),
    [
        ({"criterion": "KL", "noise": tdopt.Noise("poisson")}, poisson),
        (
            {"criterion": "KL", "noise": tdopt.Noise("gamma", shape=3)},
            by_quadrature(lambda m: stats.gamma(3, scale=m / 3)),
        ),
        (
            {"criterion": "KL", "noise": tdopt.Noise(sd="0.2 + 0.1*mean")},
            by_quadrature(lambda m: stats.norm(m, 0.2 + 0.1 * m)),
        ),
        ({"noise": tdopt.Noise(sd="0.2 + 0.1*mean")}, lambda m, r: ((m - r) / (0.2 + 0.1 * m)) ** 2),
    ],
    ids=["poisson", "gamma", "normal with a varying sd", "T with a varying sd"],
)
def test_noise_families(keys, divergence):
    problem = pair({"x": (0.1, 5)}, "10*x/(1 + x) + x", "V*x/(K + x)", {"V": (1, 50), "K": (0.1, 10)}, **keys)
    result = tdopt.solve(problem, proof_time=120)

    def distance(x, p):
        return divergence(10 * x / (1 + x) + x, p[0] * x / (p[1] + x))

    check(result, distance, columns(result, "x")[0], np.linspace(0.1, 5, 500), [16, 1.7])
    assert result.proof.efficiency >= 0.9999


@pytest.mark.parametrize(
    ("inhibitor", "constraint", "allowed"),
    [
        ((0, 40), "S + 2*I <= 40", lambda s, i: s + 2 * i <= 40 + 1e-9),
        ((0, 40), "S^2 + I^2 <= 600", lambda s, i: s**2 + i**2 <= 600 + 1e-8),
        (
            {"levels": [0, 5, 10, 20, 40]},
            "S*I <= 150",
            lambda s, i: (s * i <= 150 + 1e-9) & np.isin(i, [0, 5, 10, 20, 40]),
        ),
    ],
)
def test_constraints(inhibitor, constraint, allowed):
    models = (
        "10*S/(4*(1 + I/2.5) + S)",
        "V*S/((K + S)*(1 + I/J))",
        {"V": (1, 100), "K": (1, 30), "J": (1, 30)},
    )
    result = tdopt.solve(
        pair({"S": (0, 30), "I": inhibitor}, *models, constraints=[constraint]), proof_time=120
    )

    def distance(x, p):
        s, i = x
        return (10 * s / (4 * (1 + i / 2.5) + s) - p[0] * s / ((p[1] + s) * (1 + i / p[2]))) ** 2

    support, grid = (
        np.array(columns(result, "S", "I")[:2]),
        np.mgrid[0:30:601j, 0:40:801j].round(9).reshape(2, -1),
    )
    assert allowed(*support).all() and result.proof.efficiency >= 0.9999
    check(result, distance, support, grid[:, allowed(*grid)], [11, 7, 10])


def test_an_ode_with_a_prior_and_unequal_sds():
    rows, sds = {"k": [0.6, 1.0, 1.5], "weight": [1, 2, 1]}, np.array([[0.1], [0.03]])
    keys = {"time": "t", "initial": {"A": 1, "B": 0}}
    truth = tdopt.ODEModel({"A": "-k*A^2", "B": "k*A^2 - 0.3*B"}, {"k": 1}, prior=rows, **keys)
    rival = tdopt.ODEModel({"A": "-k*A", "B": "k*A - 0.3*B"}, {"k": (0.05, 5)}, **keys)
    noise = tdopt.Noise(sd={"B": 0.03, "A": 0.1})
    result = tdopt.solve(tdopt.Problem({"t": (0, 8)}, {"truth": truth, "rival": rival}, noise=noise))
    times, weights = columns(result, "t")

    def path(k, order):
        def rates(_, y):
            return [-k * y[0] ** order, k * y[0] ** order - 0.3 * y[1]]

        return solve_ivp(rates, (0, 8), [1, 0], "DOP853", dense_output=True, rtol=1e-11, atol=1e-13).sol

    def distance(t, one, other):
        return (((one(t) - other(t)) / sds) ** 2).sum(axis=0)

    value = heights = 0
    for k, share in zip(rows["k"], [0.25, 0.5, 0.25], strict=True):
        target = path(k, 2)
        fit = minimize_scalar(
            lambda r, target=target: distance(times, target, path(r, 1)) @ weights, (0.3, 1), tol=1e-9
        )
        value, heights = (
            value + share * fit.fun,
            heights + share * distance(np.linspace(0, 8, 801), target, path(fit.x, 1)),
        )
    assert result.value == approx(value, rel=1e-6) and heights.max() <= value * (1 + 2e-4)
