"""Named solvers where a Pyomo model is costly, and where time runs out."""

import numpy as np
import pytest

import tdopt
from tdopt.criteria.accuracy import prepared
from tdopt.errors import SolverError
from tdopt.roles.fit.batch import Batch, FitRequest
from tdopt.roles.fit.local import solve_batch
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver


def decay():
    models = {
        "second": tdopt.ODEModel(lambda A, k: {"A": -k * A**2}, {"k": 0.7}, time="t", initial={"A": 1}),
        "first": tdopt.ODEModel(lambda A, k: {"A": -k * A}, {"k": (0.01, 2)}, time="t", initial={"A": 1}),
    }
    return tdopt.Problem({"t": (0, 10)}, models)


def bowl(x):
    offset = x - [0.25, 1.5]
    return offset @ offset, 2 * offset, 2 * np.eye(2)


def test_ipopt_minimises_a_function_within_the_unit_box():
    found = Solver(Choice("ipopt")).minimise(bowl, np.array([0.9, 0.0]), 60)
    np.testing.assert_allclose(found, [0.25, 1], atol=1e-7)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_what_the_function_raises_gets_past_ipopt(error):
    def broken(x):
        raise error

    with pytest.raises(error):
        Solver(Choice("ipopt")).minimise(broken, np.full(2, 0.5), 60)


def test_a_wrong_option_is_named():
    with pytest.raises((SolverError, tdopt.InputError), match="no_such"):
        Solver(Choice("ipopt", options={"no_such": 1})).minimise(bowl, np.full(2, 0.5), 60)


def test_ipopt_fits_an_ode_and_finds_its_points():
    result = tdopt.solve(decay(), solvers={"fit": "ipopt", "point": "ipopt"}, proof=False)
    assert result.converged
    assert result.value == pytest.approx(tdopt.solve(decay(), proof=False).value, rel=2e-6)


@pytest.mark.parametrize("name", ["ipopt", "scipy", "scip"])
def test_a_fit_that_has_no_time_does_not_overstate_the_value(name):
    problem, points = decay(), np.array([[1.0], [6.0]])
    rival = prepared(problem).rivals[0]

    def fitted(solver):
        task = FitRequest(Solver(Choice(solver)), problem, 0.0, points, np.full(2, 0.5), 0.0, 100, False)
        rows, starts, warm = np.zeros(1, dtype=int), np.array([[1.5]]), np.zeros(1, dtype=bool)
        with np.errstate(all="ignore"):
            return solve_batch(rival, Batch(task, rival.targets(points), np.zeros(1), rows, starts, warm))

    assert fitted(name).values == pytest.approx(fitted("levenberg").values, rel=1e-6)
