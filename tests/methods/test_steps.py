"""The second-order steps against finite differences. Cutting planes would hide a wrong Hessian in a solve."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import tdopt
from tdopt.criteria.accuracy import prepared
from tdopt.criteria.derivatives import expand, fit_hessians
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.methods.bound_model import BoundModel
from tdopt.methods.bound_step import _crawls
from tdopt.methods.design_step import propose
from tdopt.roles.clock import Clock
from tdopt.roles.fit.fitter import Fitter
from tdopt.solvers.solver import built_in
from tests.methods.problems import pair, shipped

NOISES = {
    "plain": {},
    "relative": {"noise": tdopt.Noise(sd="0.1 + 0.2*mean + 0.05*x")},
    "counts": {"criterion": "KL", "noise": tdopt.Noise("poisson")},
}
POINTS, ROWS = np.array([[0.7, 2.0], [2.9, 0.4], [4.1, 1.3]]), np.zeros(1, dtype=int)
THETA = np.array([[1.7, 0.8, 0.3]])


def curved(noise):
    bounds = {"V": (0.1, 9), "K": (0.1, 9), "c": (0, 2)}
    models = "2*x/(1 + x)*exp(-0.3*z^2) + 0.1*x", "V*x/(K + x + c*z)"
    return prepared(pair({"x": (0.1, 5), "z": (0, 3)}, *models, bounds, **NOISES[noise]))


def slope(function, at, step=1e-4):
    """Central differences, along a new last axis."""
    changes = step * np.eye(at.shape[-1])
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in changes], axis=-1)


@pytest.mark.parametrize("noise", NOISES)
def test_the_expansion_of_the_distance(noise):
    criterion = curved(noise)
    rival, width = criterion.rivals[0], criterion.region.width
    found = expand(rival, criterion.region, POINTS, ROWS, THETA, np.ones(3, dtype=bool))

    def by_x(unit, theta=THETA):
        return slope(lambda u: rival.distances(u * width, ROWS, theta), unit)

    def by_theta(unit):
        return slope(lambda theta: rival.distances(unit * width, ROWS, theta), THETA)

    assert found.d == approx(rival.distances(POINTS, ROWS, THETA))
    assert found.x == approx(by_x(POINTS / width), rel=1e-4)
    assert found.theta == approx(by_theta(POINTS / width), rel=1e-5)
    assert found.xx == approx(slope(by_x, POINTS / width), rel=1e-3)
    assert found.theta_x == approx(slope(by_theta, POINTS / width), rel=1e-3)


@pytest.mark.parametrize("noise", NOISES)
def test_the_hessian_of_a_fit(noise):
    rival, weights = curved(noise).rivals[0], np.array([0.5, 0.3, 0.2])

    def gradient(theta):
        return slope(lambda t: rival.distances(POINTS, ROWS, t) @ weights, theta)

    assert fit_hessians(rival, POINTS, weights, ROWS, THETA) == approx(slope(gradient, THETA), rel=1e-3)


def test_a_step_in_the_design_is_newtons_for_the_refitted_value():
    criterion = prepared(shipped("michaelis_menten"))
    fitter, width = Fitter(criterion, built_in("fit"), Clock()), criterion.region.width[0]

    def fitted(v):
        """Two weights and two points are free. The third point is at the end of the range."""
        points, weights = np.array([[v[2] * width], [v[3] * width], [5]]), np.r_[v[:2], 1 - v[:2].sum()]
        return fitter.fit(points, weights, [start.local_fits], "warm")

    start = fitter.fit(np.array([[0.4], [2.6], [5]]), np.full(3, 1 / 3), (), "broad")
    here = np.array([0.3912, 0.3886, 0.0772, 0.5185])

    def gradient(v):
        return slope(lambda u: np.array(fitted(u).value), v)

    newton = -np.linalg.solve(slope(gradient, here), gradient(here))
    with np.errstate(all="ignore"):
        step = propose(criterion, fitted(here), 0.25, 1e-9)
    assert np.r_[step.weights[:2], step.points[:2, 0]] == approx(newton, abs=0.02 * np.abs(newton).max())
    assert step.gain == approx(fitted(here + newton).value - fitted(here).value, rel=0.02)
    moved = fitted(here + newton).local_fits[0].thetas - fitted(here).local_fits[0].thetas
    assert step.thetas[0] == approx(moved, rel=0.05)


def test_a_step_in_the_bound_is_newtons_for_a_peak_that_moves():
    """The highest peak is smooth and lies inside the range, so the bound is a smooth function of a."""
    criterion = prepared(pair({"x": (0, 1)}, "0", "2 + exp(a) - a - 3*(x - 0.5)^2 + a*x", {"a": (-2, 2)}))

    def mixture(a):
        return Mixture((RivalMixture(ROWS, np.array([a]), np.ones(1)),), np.ones(1))

    def peak(a):
        def depth(x):
            return -criterion.sensitivity(np.array([[x]]), mixture(a))[0]

        return minimize_scalar(depth, bounds=(0, 1), options={"xatol": 1e-9})

    def gradient(a):
        return slope(lambda b: np.array(-peak(b).fun), a, 1e-3)

    here = np.array([-0.4])
    points, newton = np.array([[peak(here).x]]), -gradient(here)[0] / slope(gradient, here, 1e-3)[0, 0]
    step = BoundModel(criterion, mixture(here), points).step((points, np.ones(1)), 1e-9)
    assert step.mixture.by_rival[0].thetas[0] - here == approx(newton, rel=2e-3)
    assert step.gain == approx(gradient(here)[0] * newton / 2 / peak(here).fun, rel=2e-3)
    assert step.points[0] - points[0] == approx(peak(here + newton).x - points[0], rel=2e-3)


def test_steps_that_gather_pace_are_not_given_up_as_crawling():
    assert _crawls([2.0, 1.999, 1.998, 1.9972, 1.9965], 1.0)
    assert not _crawls([2.0, 1.9999, 1.9997, 1.999, 1.997], 1.0)
