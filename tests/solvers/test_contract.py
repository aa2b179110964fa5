"""Every builder on every backend that is present and capable."""

import numpy as np
import pytest
from pyomo.core import value

import tdopt
from tdopt.criteria.cuts import Cuts
from tdopt.roles.clock import Clock
from tdopt.roles.survey import state_of
from tdopt.roles.weights import Weigher
from tdopt.solvers.backends import BACKENDS
from tdopt.solvers.capabilities import Needs
from tdopt.subproblems.arguments import compiled
from tests.solvers.backends_here import CHOICES, capable, ready
from tests.solvers.subproblems_here import (
    CUTS,
    DESIGN,
    POINTS,
    SUBPROBLEMS,
    best_fit,
    best_weights,
    problem,
    residual,
)

PAIRS = [(kind, name) for kind, (role, needs, *_) in SUBPROBLEMS.items() for name in capable(role, needs)]


@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_the_answer_agrees_with_an_independent_one(kind, name, capfd, tmp_path, monkeypatch):
    solver, (_, _, build, optimum) = ready(name), SUBPROBLEMS[kind]
    monkeypatch.chdir(tmp_path)
    # No global solver closes the gap of the full problem quickly, but each finds its optimum on the way.
    for nodes in (100, 1_000, 30_000) if kind == "full" and solver.backend.is_global else (None,):
        model = build()
        outcome = solver.solve(model, time_limit=120, gap=1e-5, nodes=nodes)
        if value(model.value) == pytest.approx(optimum(), rel=1e-4):
            break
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


@pytest.mark.parametrize(
    ("role", "name"), [("weights", "glpk"), ("fit", "ipopt"), ("fit", "scipy"), ("point", "scip")]
)
def test_a_named_solver_gets_the_calls_of_its_role(role, name, pytestconfig):
    if name in CHOICES:
        ready(name)
    problem = tdopt.load(pytestconfig.rootpath / "models" / "michaelis_menten.yaml")
    result = tdopt.solve(problem, solvers={role: name}, proof=False)
    assert result.converged and result.value == pytest.approx(1.185445e-3, rel=1e-4)
    assert result.solvers[role].name == name and result.solvers[role].calls > 0


@pytest.mark.parametrize("name", capable("fit", Needs()))
def test_each_backend_takes_its_options_for_a_warm_start_and_a_limit_on_nodes(name):
    model = tdopt.fit_model(
        problem(), DESIGN, start={key: 1.01 * each for key, each in best_fit()[1].items()}
    )
    ready(name).solve(model, time_limit=60, gap=1e-4, nodes=50, warm=True)
    assert value(model.value) == pytest.approx(best_fit()[0], rel=1e-3)


@pytest.mark.parametrize("name", ["glpk", "cbc", "gurobi", "ipopt"])
def test_a_kept_linear_program_follows_new_cuts_and_points(name):
    criterion, mixtures = compiled(problem(), CUTS)
    cuts, weigher = Cuts(criterion, POINTS[:3, None]), Weigher(ready(name), Clock())
    cuts.add(mixtures[0].by_rival)
    assert weigher.weigh(cuts).bound == pytest.approx((residual(POINTS[:3], **CUTS[0]) ** 2).max())
    cuts.add(mixtures[1].by_rival)
    for points in (POINTS[:3], POINTS):
        cuts.add_points(points[:, None])
        weighting = weigher.weigh(cuts)
        assert weighting.bound == pytest.approx(best_weights(points))
        assert criterion.sensitivity(cuts.points, weighting.mixture).max() == pytest.approx(weighting.bound)


@pytest.mark.parametrize("name", capable("fit", Needs(equations=True)))
def test_a_fit_of_an_ode_agrees_with_the_closed_form(name):
    """One backward Euler step of y' = -k y gives 1/(1 + k t)."""
    decay = tdopt.ODEModel({"y": "-k*y"}, {"k": (0.1, 2)}, time="t", initial={"y": 1})
    models = {"line": tdopt.Model("1 - 0.3*t"), "decay": decay}
    problem = tdopt.Problem({"t": (0, 3)}, models, mesh=tdopt.Mesh(scheme="backward", elements=1))
    model = tdopt.fit_model(problem, tdopt.Design({"t": [1, 3]}))
    ready(name).solve(model, time_limit=30, gap=1e-5)
    k, t = np.linspace(0.1, 2, 10_001)[:, None], np.array([1, 3])
    least = ((1 - 0.3 * t - 1 / (1 + k * t)) ** 2).mean(axis=1).min()
    assert value(model.value) == pytest.approx(least, rel=1e-4)
