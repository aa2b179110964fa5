"""KNITRO without a licence: Pyomo's real interface runs, and a stand-in takes the calls to the library."""

import math
from itertools import count

import pyomo.core as pyo
import pytest

import tdopt
from tdopt.errors import InputError
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver
from tests.solvers.subproblems_here import problem


class Library:
    """It answers with the point 0.25 and ``code``, and keeps the start and the gradient there."""

    code, start, gradient = 0, None, None

    def execute(self, engine, function, *arguments, **_):
        name = function.__name__
        if name == "KN_set_var_primal_init_values":
            self.start = arguments[1]
        if name == "KN_solve":
            for expression in engine.nonlinear_map.values():
                self.gradient = [pyo.value(each) for each in expression.grad_map.values()]
            return self.code
        if name in ("KN_add_vars", "KN_add_cons"):
            return [next(self.places) for _ in range(arguments[0])]
        return {"KN_get_var_primal_values": [0.25], "KN_get_param_type": 0}.get(name, 0)


@pytest.fixture
def library(monkeypatch):
    pytest.importorskip("knitro")
    from pyomo.contrib.solver.common.base import Availability
    from pyomo.contrib.solver.solvers.knitro import engine, package

    library = Library()
    library.places = count()
    monkeypatch.setattr(package.Package, "check_availability", lambda: Availability.FullLicense)
    monkeypatch.setattr(package.Package, "create_context", lambda: None)
    monkeypatch.setattr(engine.Engine, "execute", lambda *given, **named: library.execute(*given, **named))
    return library


def curve(function):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1), initialize=0.7)
    model.objective = pyo.Objective(expr=function(model.x))
    return model


def test_it_gets_the_start(library):
    Solver(Choice("knitro")).solve(curve(pyo.exp))
    assert library.start == [0.7]


@pytest.mark.parametrize("code", [0, -100, -101, -102, -103, -502])
def test_a_feasible_stop_keeps_its_point_and_an_error_does_not(library, code):
    library.code, model = code, curve(pyo.exp)
    outcome = Solver(Choice("knitro")).solve(model)
    expected = ("failed", 0.7) if code == -502 else ("locally_optimal", 0.25)
    assert (outcome.termination, model.x.value, outcome.bound) == (*expected, None)


@pytest.mark.parametrize(
    ("name", "slope"), [("sinh", math.cosh(0.7)), ("cosh", math.sinh(0.7)), ("tanh", math.cosh(0.7) ** -2)]
)
def test_hyperbolic_functions_reach_it_with_their_derivatives(library, name, slope):
    model = curve(getattr(pyo, name))
    outcome = Solver(Choice("knitro")).solve(model)
    assert outcome.objective == pytest.approx(getattr(math, name)(0.25))
    assert library.gradient == [pytest.approx(slope)]
    assert model.objective.expr.getname() == name


@pytest.mark.parametrize(("formula", "name"), [("erf(x)", "erf"), ("if(x < 1, x, 1)", "if")])
def test_what_pyomo_cannot_differentiate_is_refused_before_the_run(formula, name):
    with pytest.raises(InputError, match=f"knitro cannot handle '{name}'.*These can:.*'ipopt'"):
        tdopt.solve(problem(reference=formula), solvers={"point": "knitro"})
