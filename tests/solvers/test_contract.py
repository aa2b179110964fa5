"""Every builder on every backend that is present and capable."""

import pytest
from pyomo.core import value

import tdopt
from tdopt.solvers.backends import BACKENDS
from tdopt.solvers.survey import state_of
from tests.solvers.backends_here import capable, ready
from tests.solvers.subproblems_here import SUBPROBLEMS

PAIRS = [(kind, name) for kind, (role, needs, *_) in SUBPROBLEMS.items() for name in capable(role, needs)]


@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_the_answer_agrees_with_an_independent_one(kind, name, capfd, tmp_path, monkeypatch):
    solver, (_, _, build, optimum) = ready(name), SUBPROBLEMS[kind]
    monkeypatch.chdir(tmp_path)
    model = build()
    # No global solver closes the gap of the full problem quickly, but each finds its optimum.
    outcome = solver.solve(
        model, time_limit=1 if kind == "full" and solver.backend.is_global else 30, gap=1e-5
    )
    assert value(model.value) == pytest.approx(optimum(), rel=1e-4)
    assert outcome.objective == value(model.objective)
    if outcome.bound is not None:
        bound = outcome.bound * value(model.value) / outcome.objective
        assert (bound / optimum() - 1) * (1 if kind != "fit" else -1) >= -1e-5
    if kind != "full":
        assert outcome.termination == ("optimal" if solver.backend.is_global else "locally_optimal")
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [name for name, backend in BACKENDS.items() if backend.direct])
def test_the_backends_on_arrays_pass_their_trial(name):
    assert state_of(name).state == "ready"


@pytest.mark.parametrize(("role", "name"), [("weights", "glpk"), ("fit", "ipopt"), ("point", "scip")])
def test_a_named_solver_gets_the_calls_of_its_role(role, name, pytestconfig):
    ready(name)
    problem = tdopt.load(pytestconfig.rootpath / "models" / "michaelis_menten.yaml")
    result = tdopt.solve(problem, solvers={role: name}, proof=False)
    assert result.converged and result.value == pytest.approx(1.185445e-3, rel=1e-4)
    assert result.solvers[role].name == name and result.solvers[role].calls > 0
