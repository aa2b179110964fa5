"""A run's distance: against dense matrices, finite differences and the Pyomo builders."""

import numpy as np
import pytest
from pyomo.core import value

from tdopt import BlackBox, Model, Noise, Problem
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.subproblems.fit import build_fit
from tdopt.subproblems.point import build_point

TAU, THETA = 1.7, np.array([[0.4, 1.2]])
POINTS = np.array([[0.5, 1.0, 4.0, 1.5], [0.2, 3.0, 3.4, 0.7]])  # t_1, t_2, t_3, x

#: Each noise, with the sd as a function of the mean, x and t.
NOISES = {
    "independent": ("T", Noise(sd=0.3), lambda mean, x, t: 0.3),
    "correlated": ("T", Noise(sd=0.3, correlation_time=TAU), lambda mean, x, t: 0.3),
    "sd by setting": ("T", Noise(sd="x + t + mean", correlation_time=TAU), lambda mean, x, t: x + t + mean),
    "KL": ("KL", Noise(sd="0.1 + mean", correlation_time=TAU), lambda mean, x, t: 0.1 + mean),
    "lognormal": (
        "KL",
        Noise("lognormal", "0.1 + mean", correlation_time=TAU),
        lambda mean, x, t: 0.1 + mean,
    ),
}


def criterion_for(name, rival=None):
    kind, noise, _ = NOISES[name]
    models = {
        "reference": Model({"y": "x/(1 + x*t)", "z": "1 + t*x"}),
        "rival": rival or Model({"y": "b*x*exp(-a*t)", "z": "b + a*t"}, {"a": (0, 1), "b": (0.5, 2)}),
    }
    factors = {"t": {"range": [0, 5], "samples": 3, "spacing": 0.1}, "x": (0.5, 2)}
    return Criterion(Problem(factors, models, criterion=kind, noise=noise, cost="1 + x*t_3 - t_1/2"))


def by_dense_matrices(name, point):
    (kind, noise, sd), t, x, (a, b) = NOISES[name], point[:3], point[3], THETA[0]
    correlation = np.exp(-np.abs(t - t[:, None]) / TAU) if noise.correlation_time else np.eye(3)
    total = 0.0
    for means in ((x / (1 + x * t), b * x * np.exp(-a * t)), (1 + t * x, b + a * t)):
        sds = [sd(mean, x, t) * np.ones(3) for mean in means]
        own, other = (correlation * np.outer(each, each) for each in sds)
        if noise.family == "lognormal":
            means = [np.log(mean) - each**2 / 2 for mean, each in zip(means, sds, strict=True)]
        error = means[1] - means[0]
        if kind == "T":
            total += error @ np.linalg.solve(own, error)
        else:
            ratio = np.linalg.solve(other, own)
            total += (
                np.trace(ratio) - 3 - np.log(np.linalg.det(ratio)) + error @ np.linalg.solve(other, error)
            ) / 2
    return total / (1 + x * t[2] - t[0] / 2)


def mixture_of(criterion):
    return Mixture((RivalMixture(np.array([0]), THETA, np.ones(1)),), criterion.objectives[0])


@pytest.mark.parametrize("name", NOISES)
def test_evaluators_and_builders_give_the_distance_per_cost(name):
    criterion, expected = criterion_for(name), [by_dense_matrices(name, point) for point in POINTS]
    mixture, rival = mixture_of(criterion), criterion.rivals[0]
    assert criterion.sensitivity(POINTS, mixture) == pytest.approx(expected, rel=1e-10)
    assert value(build_point(criterion, mixture, POINTS[0], 1).value) == pytest.approx(expected[0])
    fit = build_fit(criterion.problem, rival, POINTS, np.ones(2), rival.targets(POINTS)[0], THETA[0], 1)
    assert value(fit.value) == pytest.approx(sum(expected))


@pytest.mark.parametrize("name", NOISES)
def test_slopes_by_times_settings_and_parameters(name):
    rival, rows = criterion_for(name).rivals[0], np.array([0])

    def residuals(step):
        points = POINTS + step[:4]
        return rival.residuals(points, rival.targets(points), rival.means(points, THETA + step[4:])[0])

    differences = np.stack([(residuals(step) - residuals(-step)) / 2e-6 for step in 1e-6 * np.eye(6)], -1)
    assert rival.slopes(POINTS, rows, THETA, (0, 1, 2, 3), True)[1] == pytest.approx(differences, abs=1e-6)
    assert rival.slopes(POINTS, rows, THETA, (1, 3), False)[1] == pytest.approx(
        differences[..., [1, 3]], abs=1e-6
    )


def test_a_black_box_is_called_for_each_sample():
    box = BlackBox(
        lambda t, x, a, b: {"y": b * x * np.exp(-a * t), "z": b + a * t}, {"a": (0, 1), "b": (0.5, 2)}
    )
    criterion = criterion_for("correlated", box)
    expected = [by_dense_matrices("correlated", point) for point in POINTS]
    assert criterion.sensitivity(POINTS, mixture_of(criterion)) == pytest.approx(expected, rel=1e-10)
