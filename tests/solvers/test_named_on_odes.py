"""Named solvers where a Pyomo model is costly, and where time runs out."""

import numpy as np
import pytest

import tdopt
from tdopt.criteria.accuracy import prepared
from tdopt.errors import SolverError
from tdopt.roles.fit.batch import Batch, FitRequest
from tdopt.roles.fit.local import solve_batch
from tdopt.solvers.copies import Copies
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver


def decay():
    models = {
        "second": tdopt.ODEModel(lambda A, k: {"A": -k * A**2}, {"k": 0.7}, time="t", initial={"A": 1}),
        "first": tdopt.ODEModel(lambda A, k: {"A": -k * A}, {"k": (0.01, 2)}, time="t", initial={"A": 1}),
    }
    return tdopt.Problem({"t": (0, 10)}, models)


BOX = Copies(np.array([[0.9, 0.0], [0.5, 0.5], [0.1, 1.0]]), np.zeros((3, 2)), np.ones((3, 2)))
CENTRES = np.array([[0.25, 1.5], [0.5, 0.75], [-1.0, 0.125]])


def bowls(x):
    offsets = x - CENTRES
    return (offsets**2).sum(axis=1), 2 * offsets, np.tile(2 * np.eye(2), (3, 1, 1))


@pytest.mark.parametrize("warm", [False, True])
def test_ipopt_minimises_each_copy_of_a_function_within_its_box(warm):
    found, failure = Solver(Choice("ipopt")).minimise(bowls, BOX, warm)
    assert failure is None
    np.testing.assert_allclose(found, CENTRES.clip(0, 1), atol=1e-7)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_what_the_function_raises_gets_past_ipopt_and_spoils_no_later_solve(error):
    def broken(x):
        raise error

    with pytest.raises(error):
        Solver(Choice("ipopt")).minimise(broken, BOX, True)
    assert Solver(Choice("ipopt")).minimise(bowls, BOX, True)[1] is None


def test_ipopt_gives_up_at_a_kink_with_the_best_points_that_it_has_seen():
    seen = []

    def cones(x):
        seen.append(np.abs(x - 0.3).sum(axis=1))
        return seen[-1], np.sign(x - 0.3), np.tile(np.eye(2), (3, 1, 1))

    found, failure = Solver(Choice("ipopt")).minimise(cones, BOX, True)
    assert failure is None
    np.testing.assert_array_equal(np.abs(found - 0.3).sum(axis=1), np.min(seen, axis=0))


def test_a_wrong_option_is_named():
    with pytest.raises(SolverError, match="no_such"):
        Solver(Choice("ipopt", options={"no_such": 1})).minimise(bowls, BOX, True)


def test_ipopt_fits_an_ode_and_finds_its_points():
    result = tdopt.solve(decay(), solvers={"fit": "ipopt", "point": "ipopt"}, proof=False)
    assert result.converged
    assert result.value == pytest.approx(tdopt.solve(decay(), proof=False).value, rel=2e-6)


@pytest.mark.parametrize("name", ["ipopt", "scipy", "scip"])
def test_a_fit_that_has_no_time_does_not_overstate_the_value(name, monkeypatch):
    monkeypatch.setattr("tdopt.roles.fit.named._SOLVERS_SHARE", 0.0)
    problem, points = decay(), np.array([[1.0], [6.0]])
    rival = prepared(problem).rivals[0]

    def fitted(solver):
        task = FitRequest(Solver(Choice(solver)), problem, 600.0, points, np.full(2, 0.5), 0.0, 100, False)
        rows, starts, warm = np.zeros(1, dtype=int), np.array([[1.5]]), np.zeros(1, dtype=bool)
        with np.errstate(all="ignore"):
            return solve_batch(rival, Batch(task, rival.targets(points), np.zeros(1), rows, starts, warm))

    assert fitted(name).values == pytest.approx(fitted("levenberg").values, rel=1e-6)
