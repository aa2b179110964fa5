import numpy as np
import pytest
from pytest import approx
from scipy.optimize import lsq_linear

from tdopt.numerics.least_squares import levenberg, linear_least_squares


def rosenbrock(thetas, _):
    x, y = thetas.T
    jacobian = np.stack(
        [np.column_stack([-20 * x, 10 + 0 * x]), np.column_stack([-1 + 0 * x, 0 * x])], axis=1
    )
    return np.column_stack([10 * (y - x**2), 1 - x]), jacobian


@pytest.mark.parametrize(("top", "answer"), [(2.0, [1, 1]), (0.5, [0.5, 0.25])])
def test_every_start_follows_a_curved_valley_to_its_end_or_to_the_bound(top, answer):
    low, high = np.array([-2.0, -2.0]), np.array([top, 2.0])
    starts = np.random.default_rng(0).uniform(low, high, (20, 2))
    assert levenberg(rosenbrock, starts, low, high)[0] == approx(np.tile(answer, (20, 1)), abs=1e-7)


def test_starts_in_another_basin_are_not_given_up():
    def wells(thetas, _):
        return np.column_stack([thetas**2 - 1, 0.1 * (thetas - 1)]), np.stack(
            [2 * thetas, 0.1 + 0 * thetas], axis=1
        )

    starts, box = np.array([[0.9], [1.1], [-1.3]]), (np.array([-3.0]), np.array([3.0]))
    thetas, sums = levenberg(wells, starts, *box, groups=np.zeros(3, dtype=int))
    assert thetas[sums < np.inf, 0] == approx([1, -0.995], abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_bounded_linear_least_squares_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    matrix, targets = random.normal(size=(8, 5)) @ random.normal(size=(5, 5)), 3 * random.normal(size=(6, 8))

    def residuals(thetas, which):
        return thetas @ matrix.T - targets[which], np.tile(matrix, (len(which), 1, 1))

    sums = linear_least_squares(residuals, np.zeros((6, 5)), -np.ones(5), np.ones(5))[1]
    assert sums == approx([2 * lsq_linear(matrix, each, (-1, 1), "bvls").cost for each in targets], rel=1e-9)
