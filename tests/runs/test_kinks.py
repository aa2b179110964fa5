"""Peaks that lie on a kink or a jump are climbed to their very top."""

import numpy as np
import pytest

import tdopt
from tests.runs.test_optima import decay


def test_a_kink_that_follows_another_factor():
    """The hill is highest at x = 1, w = 2.7 and t = 3.7."""
    models = {"hill": tdopt.Model("x*exp(-x)*w*exp(-w/2.7 - abs(t - w - 1))"), "flat": tdopt.Model("0*x")}
    result = tdopt.solve(tdopt.Problem({"w": (1, 5), "x": (0, 2.3), "t": (0, 8)}, models), proof=False)
    assert result.converged
    assert (result.value, result.upper_bound) == pytest.approx([(2.7 / np.e**2) ** 2] * 2, rel=1e-6)


def test_a_cost_that_jumps_out_of_reach_acts_as_a_bound():
    dear = tdopt.solve(decay((0, 10), cost="if(t > 6.3 or A0 > 1.37, 1000, 1)"), proof=False)
    bounded = tdopt.solve(decay((0, 6.3), A0=(0.2, 1.37)), proof=False)
    assert dear.converged and dear.value == pytest.approx(bounded.value, rel=2e-6)
