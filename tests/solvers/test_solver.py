"""What every backend owes its caller, on models small enough to solve by hand."""

import math
import random
import tempfile
from dataclasses import replace

import pyomo.core as pyo
import pytest

from tdopt.errors import SolverError
from tdopt.solvers.capabilities import Needs
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver, trial_model
from tdopt.solvers.task import Answer, Task
from tests.solvers.backends_here import CHOICES, capable, ready

GLOBAL = capable("proof", Needs())


def two_peaks():
    """The start lies under the lower peak. The higher is 2, at x = 3."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-5, 5), initialize=-3)
    model.height = pyo.Objective(
        expr=pyo.exp(-((model.x + 3) ** 2)) + 2 * pyo.exp(-((model.x - 3) ** 2)), sense=pyo.maximize
    )
    return model


def market_split():
    """A small integer program that takes branch and bound hours."""
    draw = random.Random(1)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(50), within=pyo.Binary, initialize=0)
    model.miss = pyo.Var(range(6), bounds=(0, 5000), initialize=5000)
    model.rows = pyo.ConstraintList()
    for miss in model.miss.values():
        shares = [draw.randrange(100) for _ in model.x]
        excess = sum(share * model.x[index] for index, share in enumerate(shares)) - sum(shares) // 2
        model.rows.add(excess <= miss)
        model.rows.add(-excess <= miss)
    model.cost = pyo.Objective(expr=sum(model.miss.values()))
    return model


@pytest.mark.parametrize("name", CHOICES)
def test_solves_in_silence_and_leaves_no_files(name, tmp_path, monkeypatch, capfd):
    solver = ready(name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = trial_model()
    outcome = solver.solve(model, time_limit=20)
    assert outcome.termination == ("optimal" if solver.backend.is_global else "locally_optimal")
    assert outcome.objective == pyo.value(model.cost) == pytest.approx(1, abs=1e-6)
    assert outcome.bound == (pytest.approx(1, abs=1e-4) if solver.backend.is_global else None)
    assert solver.version != "unknown"
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", CHOICES)
def test_an_infeasible_model_keeps_its_values(name):
    model = trial_model()
    model.impossible = pyo.Constraint(expr=model.x[0] + 2 * model.x[1] >= 7)
    outcome = ready(name).solve(model, time_limit=20)
    assert (outcome.termination, outcome.objective, outcome.bound) == ("infeasible", None, None)
    assert [x.value for x in model.x.values()] == [1, 1]


@pytest.mark.parametrize("name", GLOBAL)
def test_a_global_solver_finds_and_bounds_the_higher_peak(name):
    model = two_peaks()
    outcome = ready(name).solve(model, time_limit=20, gap=1e-6)
    assert model.x.value == pytest.approx(3, abs=1e-2)
    assert 2 - 1e-6 <= outcome.bound <= 2 + 1e-4


def test_a_local_solver_claims_no_more_than_a_local_optimum():
    outcome = ready("ipopt").solve(two_peaks())
    assert (outcome.termination, outcome.bound) == ("locally_optimal", None)
    assert outcome.objective == pytest.approx(1)


@pytest.mark.parametrize("name", capable("proof", Needs("linear", integer=True)))
def test_stops_at_the_time_limit_and_says_so(name):
    model = market_split()
    outcome = ready(name).solve(model, time_limit=0.2)
    assert outcome.termination == "time_limit"
    assert outcome.objective is None or Task(model, {}, None).is_feasible(1e-5)


def test_ipopt_stops_at_the_time_limit():
    assert ready("ipopt").solve(two_peaks(), time_limit=1e-9).termination == "time_limit"


def test_nothing_runs_once_the_time_is_up():
    assert Solver(Choice("baron")).solve(two_peaks(), time_limit=0).termination == "time_limit"


@pytest.mark.parametrize("name", ["highs", "glpk", "cbc", "ipopt", "scip", "maingo", "gurobi", "xpress"])
def test_a_misspelt_raw_option_is_an_error(name):
    solver = Solver(replace(ready(name).choice, options={"no_such_option": 1}))
    with pytest.raises(SolverError, match=rf"{name} refused an option in the profile.*no_such_option"):
        solver.solve(trial_model())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("highs", {"time_limit": 7, "mip_rel_gap": 0.01, "threads": 2}),
        ("glpk", {"tmlim": 7, "mipgap": 0.01}),
        ("cbc", {"seconds": 7, "ratioGap": 0.01, "threads": 2}),
        ("mosek", {"dparam.optimizer_max_time": 7, "dparam.mio_tol_rel_gap": 0.01, "iparam.num_threads": 2}),
        ("knitro", {"maxtime": 7, "numthreads": 2}),
        ("scip", {"limits/time": 7, "limits/gap": 0.01}),
        ("gurobi", {"TimeLimit": 7, "MIPGap": 0.01, "Threads": 2}),
        ("xpress", {"timelimit": 7, "miprelstop": 0.01, "threads": 2}),
    ],
)
def test_neutral_limits_get_the_solvers_own_names(name, expected):
    options = Solver(Choice(name, time_limit=9, gap=0.01, threads=2)).options(time_limit=7, gap=0.5)
    assert expected.items() <= options.items()


def test_a_raw_option_displaces_ours_in_any_letter_case():
    options = Solver(Choice("gurobi", gap=0.01, options={"mipgap": 0.2})).options()
    assert options["mipgap"] == 0.2 and "MIPGap" not in options


def test_a_bound_that_a_known_point_beats_is_dropped_and_the_point_is_kept():
    outcome = Task(two_peaks(), {}, None).conclude(Answer("optimal", True, bound=0.5))
    assert (outcome.termination, outcome.bound) == ("locally_optimal", None)
    assert outcome.objective == pytest.approx(1) and "beaten" in outcome.message


@pytest.mark.parametrize("offset", [4.5, 0.7, 123.456])
def test_maingo_bounds_the_function_given_where_large_terms_nearly_cancel(offset):
    """In single precision, the two constants would differ by something else than 1e-6."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    miss = ((offset + 1e-6) * model.x - offset * model.x) * 1e6
    model.height = pyo.Objective(expr=miss**2, sense=pyo.maximize)
    outcome = ready("maingo").solve(model, time_limit=20, gap=1e-6)
    assert outcome.termination == "optimal" and outcome.bound == pytest.approx(1, abs=2e-6)


@pytest.mark.parametrize(("found", "objective"), [(5.001, 2 * math.exp(-4)), (math.nan, None)])
def test_the_point_is_put_within_bounds_before_its_objective_is_computed(found, objective):
    task = Task(two_peaks(), {}, None)
    task.load([found])
    assert task.conclude(Answer("optimal", True)).objective == pytest.approx(objective)
