"""Peaks that lie on a kink or a jump are climbed to their very top."""

import numpy as np
import pytest

import tdopt

#: Highest at x = 1 and w = 2.7.
HILL = "x*exp(-x)*w*exp(-w/2.7)"


@pytest.mark.parametrize(
    "edge",
    ["exp(-abs(t - 3.3))", "if(t <= 3.3, exp(t - 3.3), 0.1)", "exp(-abs(t - w - 1))"],
    ids=["kink", "jump", "kink that follows another factor"],
)
def test_the_other_factors_climb_on(edge):
    models = {"hill": tdopt.Model(f"{HILL}*{edge}"), "flat": tdopt.Model("0*x")}
    result = tdopt.solve(tdopt.Problem({"w": (1, 5), "x": (0, 2.3), "t": (0, 8)}, models), proof=False)
    assert result.converged
    assert (result.value, result.upper_bound) == pytest.approx([(2.7 / np.e**2) ** 2] * 2, rel=1e-6)
