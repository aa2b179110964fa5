"""Whole solves on named solvers: their answers, what they are handed, and what the result says of them."""

import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
import pytest
from packaging.requirements import Requirement

import tdopt
from tdopt.criteria.accuracy import prepared
from tdopt.errors import InputError, SolverError
from tdopt.roles.fit.batch import Batch, FitRequest
from tdopt.roles.fit.local import solve_batch
from tdopt.roles.selection import solver_for
from tdopt.solvers.capabilities import Needs
from tdopt.solvers.profile import Choice, Profile
from tdopt.solvers.solver import Solver, choose
from tdopt.solving.profiles import load_profile
from tdopt.subproblems.mutable_fit import MutableFit
from tests.solvers.backends_here import ready
from tests.solvers.subproblems_here import POINTS, WEIGHTS, best_fit, problem, residual


def with_roles(**roles):
    default = load_profile("default")
    return replace(default, roles={**default.roles, **roles})


def pair(reference, rival, bounds, factors, **others):
    models = {"reference": tdopt.Model(reference), "rival": tdopt.Model(rival, bounds)}
    return tdopt.Problem(factors, models, **others)


PROBLEMS = {
    "nearly cancelling": lambda: pair(
        "4.5 - 1.5*exp(x/2) - 2*exp(-x/2)",
        "a + b*x + c*x^2 + d*x^3",
        dict.fromkeys("abcd", (-10, 10)),
        {"x": (-1, 1)},
    ),
    "Arrhenius": lambda: pair(
        "3e-12*T^5*exp(-1500/T)", "A*exp(-B/T)", {"A": (1, 1e6), "B": (100, 1e4)}, {"T": (300, 700)}
    ),
    "no derivative at 0": lambda: pair(
        "x^2/(1 + x^2)", "a*exp(-b/x)", {"a": (0.1, 5), "b": (0.1, 5)}, {"x": (0, 4)}
    ),
    "min and erf": lambda: pair(
        "erf(x) + min(x, 1)", "V*x/(K + x)", {"V": (1, 9), "K": (0.1, 9)}, {"x": (0, 3)}
    ),
    "whole runs": lambda: pair(
        "1/(1 + t)",
        "exp(-k*t)",
        {"k": (0.01, 3)},
        {"t": {"range": (0, 6), "samples": 2, "spacing": 0.5}},
        noise=tdopt.Noise(correlation_time=1),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_open_source_profile_agrees_with_the_default(name):
    case = PROBLEMS[name]()
    result = tdopt.solve(case, profile="open-source", proof=False)
    assert result.converged and result.value == pytest.approx(tdopt.solve(case, proof=False).value, rel=2e-6)
    assert result.solvers["fit"].name == "ipopt"
    assert not [warning for warning in result.warnings if "failed" in warning]


def test_the_result_splits_each_roles_time_and_names_what_ran():
    uses = tdopt.solve(problem(), solvers={"fit": "ipopt", "point": "ipopt"}, proof=False).solvers
    assert {role: use.name for role, use in uses.items()}.items() >= {"step": "daqp", "fit": "ipopt"}.items()
    for use in uses.values():
        assert use.solving_seconds > 0
        assert use.building_seconds + use.solving_seconds == pytest.approx(use.seconds)
    assert min(uses["fit"].building_seconds, uses["point"].building_seconds) > 0


def test_ipopt_gives_the_same_design_with_any_number_of_workers():
    prior = {"K": [0.8, 1.0, 1.3]}
    models = {
        "reference": tdopt.Model("x/(K + x) + 0.1*x", {"K": 1}, prior=prior),
        "rival": tdopt.Model("V*x/(K + x)", {"V": (1, 3), "K": (1, 3)}),
    }
    case, options = tdopt.Problem({"x": (0, 5)}, models), {"solvers": {"fit": "ipopt"}, "proof": False}
    with ThreadPoolExecutor(2) as pool:
        assert tdopt.solve(case, executor=pool, **options).design == tdopt.solve(case, **options).design


def test_one_mutable_model_states_every_fit():
    case = problem()
    rival, points = prepared(case).rivals[0], POINTS[:3, None]
    fit, starts = MutableFit(case, rival, capacity=8), np.array([[1.5, 2.0], [2.5, 1.0]])
    weights, targets = np.array([[0.2, 0.3, 0.5], [1.0, 0.0, 4.0]]), rival.targets(points)[[0, 0]]
    fit.model.steps["K"].value = 3.0
    for row, start, own in zip(
        fit.settings(starts, 0 * starts + 0.1, weights, targets, points), starts, weights, strict=True
    ):
        for parameter, setting in zip(fit.parameters, row, strict=True):
            parameter.value = setting
        expected = residual(POINTS[:3], start[0], start[1] + 0.3) ** 2 @ own
        assert pyo.value(fit.model.objective) == pytest.approx(expected)


@pytest.mark.parametrize("screening", [True, False])
def test_starts_in_a_known_basin_are_skipped_unless_the_papers_are_asked_for(screening, monkeypatch):
    case, (least, best) = problem(), best_fit()
    rival, solve, handed = prepared(case).rivals[0], Solver.solve, []

    def spy(self, model, **limits):
        handed.append([pyo.value(each) for each in model.parameters.values()])
        return solve(self, model, **limits)

    monkeypatch.setattr(Solver, "solve", spy)
    monkeypatch.setattr(Solver, "takes_copies", False)
    starts = np.array([[best["V"] + 1e-3, best["K"]], [1.2, 1.4], [2.5, 2.8]])
    task = FitRequest(Solver(Choice("ipopt")), case, 60, POINTS[:, None], WEIGHTS, 0, 50, False, screening)
    batch = Batch(task, rival.targets(task.points), np.zeros(1), np.zeros(3, int), starts, np.arange(3) < 1)
    assert solve_batch(rival, batch).values == pytest.approx([least], rel=1e-5)
    was_handed = [any(np.allclose(start, each) for each in handed) for start in starts]
    assert was_handed == [True, not screening, not screening]


@pytest.mark.parametrize("name", ["paper", "paper-open"])
def test_the_papers_profiles_keep_its_starts(name):
    assert load_profile(name).settings.items() >= {"starts": 9, "screening": False}.items()


def test_a_solver_that_stops_short_does_not_overstate_the_value():
    lazy = with_roles(fit=(Choice("ipopt", options={"max_iter": 0}),))
    result = tdopt.solve(problem(), profile=lazy, method="2-adapt-md", tolerance=1e-2, proof=False)
    assert result.converged and 0.99 * 1.185445e-3 < result.value < 1.185446e-3
    assert any("ipopt failed in" in each and "stopped short" in each for each in result.warnings)


def test_a_profile_that_lists_a_built_in_solver_next_goes_on_with_a_warning():
    broken = Choice("ipopt", executable="false")
    result = tdopt.solve(problem(), profile=with_roles(fit=(broken, Choice("levenberg"))), proof=False)
    assert result.converged and result.value == pytest.approx(1.185445e-3, rel=2e-6)
    assert any("ipopt failed in" in warning for warning in result.warnings)


def test_a_model_that_maingo_cannot_bound_goes_to_the_next_solver_or_is_refused():
    ready("maingo")
    criterion = prepared(problem(reference="1/(1 + exp(300*(1 - x)))"))
    assert solver_for(criterion, load_profile("open-source"), "point").name == "ipopt"
    with pytest.raises(InputError, match=r"maingo cannot bound this model, because a term may exceed"):
        solver_for(criterion, with_roles(point=(Choice("maingo"),)), "point")


@pytest.mark.parametrize(("x", "name"), [((1, 2), "ipopt"), (tdopt.Levels([1, 2]), "multistart")])
def test_a_list_passes_over_a_solver_that_would_only_add_time(x, name):
    factors = {"t": {"levels": list(range(1, 41)), "samples": 4}, "x": x}
    criterion = prepared(pair("x/(1 + t)", "x*exp(-k*t)", {"k": (0.01, 3)}, factors))
    assert solver_for(criterion, load_profile("open-source"), "point").name == name


def test_a_global_solver_overrules_a_wrong_incumbent():
    """No start lies near the needle, into which the only good fit must put its parameter."""
    case = pair("1", "exp(-((c - 7.123)/0.01)^2) + 0*x", {"c": (0, 10)}, {"x": (0, 1)})
    rival, points = prepared(case).rivals[0], np.array([[0.5]])
    task = FitRequest(ready("scip"), case, 60, points, np.ones(1), 0, 50, False)
    batch = Batch(
        task, rival.targets(points), np.zeros(1), np.zeros(1, int), np.array([[2.0]]), np.ones(1, bool)
    )
    with np.errstate(all="ignore"):
        assert solve_batch(rival, batch).best().thetas[0] == pytest.approx([7.123], abs=1e-3)


def test_scip_searches_a_fitted_power_of_a_base_that_reaches_zero():
    model = pyo.ConcreteModel()
    model.x, model.n = pyo.Var(bounds=(0, 1), initialize=0.9), pyo.Var(bounds=(1, 2), initialize=2)
    model.height = pyo.Objective(expr=model.x**model.n * (1 - model.x), sense=pyo.maximize)
    assert ready("scip").solve(model, time_limit=30, warm=True).objective == pytest.approx(0.25, rel=1e-4)


@pytest.mark.parametrize("least", [0, 1e-14])
@pytest.mark.parametrize("power", [lambda x, n: x**n, lambda x, n: pyo.exp(n * pyo.log(x + 1e-14))])
def test_scip_gives_no_false_bound_where_it_cannot_resolve_a_logarithm(least, power):
    model = pyo.ConcreteModel()
    model.x, model.n = pyo.Var(bounds=(least, 1), initialize=0.5), pyo.Var(bounds=(1, 1.01), initialize=1)
    model.height = pyo.Objective(expr=2 - power(model.x, model.n), sense=pyo.maximize)
    bound = ready("scip").solve(model, time_limit=30).bound
    assert bound is None or bound >= 2 - 1e-6


@pytest.mark.parametrize("method", ["2-adapt-md", "dette"])
def test_highs_takes_another_number_of_threads_in_each_solve(method):
    for threads in (None, 2, 3, None):
        profile = with_roles(weights=(Choice("highs", threads=threads),))
        result = tdopt.solve(
            problem(), profile=profile, method=method, max_iterations=1, inner_max_iterations=2
        )
        assert result.solvers["weights"].calls > 0 and result.value > 0


def test_each_missing_solver_has_a_line_of_its_own():
    absent = tuple(Choice(name, executable=f"no-such-{name}") for name in ("baron", "couenne"))
    with pytest.raises(SolverError) as error:
        choose(Profile("mine", {"fit": absent}), "fit", Needs())
    result = tdopt.solve(problem(), profile=with_roles(proof=absent))
    for text in (str(error.value), str(result)):
        openings = [line.strip().partition(" is not installed")[0] for line in text.splitlines()]
        assert {"baron", "couenne"} <= set(openings)


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("win32", "AMD64", True),
        ("darwin", "x86_64", False),
        ("darwin", "arm64", False),
        ("linux", "aarch64", False),
    ],
)
def test_maingo_is_required_only_where_it_has_a_wheel(system, machine, has_wheel, pytestconfig):
    project = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    maingo = next(each for each in map(Requirement, project["dependencies"]) if each.name == "maingopy")
    assert maingo.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == has_wheel
