import pytest

from tdopt.errors import InputError, SolverError
from tdopt.roles.survey import state_of
from tdopt.solvers.capabilities import Capabilities, Needs
from tdopt.solvers.profile import Choice, Profile
from tdopt.solvers.refusals import Unavailable
from tdopt.solvers.solver import Solver, choose, trial_model
from tests.solvers.backends_here import NEED_A_LICENCE, POUNCE, ready, refusal_of

ABSENT = Choice("couenne", executable="no-such-program")


def profile(role, *choices):
    return Profile("mine", {role: tuple(Choice(each) if isinstance(each, str) else each for each in choices)})


def test_the_first_capable_and_ready_choice_serves():
    assert choose(profile("fit", "highs", ABSENT, "ipopt", "scip"), "fit", Needs()).name == "ipopt"


@pytest.mark.parametrize(
    ("role", "name", "needs", "reason"),
    [
        ("fit", "highs", Needs(), "highs takes only linear and convex quadratic models"),
        ("weights", "glpk", Needs("quadratic"), "glpk takes only linear models"),
        ("point", "baron", Needs(functions=frozenset({"sin"})), "baron cannot handle 'sin'"),
        ("fit", "ipopt", Needs(black_box=True), "a black-box model has none"),
        ("point", "enumerate", Needs(), "a space that can be listed"),
        ("proof", "ipopt", Needs(), "a proof needs a global one"),
    ],
)
def test_an_incapable_solver_is_refused_with_those_that_can(role, name, needs, reason):
    with pytest.raises(InputError, match=f"{reason}.*These can: '") as refusal:
        choose(profile(role, name), role, needs)
    assert f"'{name}'" not in str(refusal.value)


def test_a_missing_solver_is_not_replaced():
    with pytest.raises(SolverError, match=r"couenne is not installed.*no-such-program.*To get it"):
        choose(profile("point", ABSENT), "point", Needs())


@pytest.mark.parametrize("name", NEED_A_LICENCE)
def test_a_real_refusal_for_want_of_a_licence_is_put_clearly(name, capfd):
    refusal = refusal_of(name)
    if refusal is None or refusal.state != "no licence":
        ready(name)
        pytest.skip(f"{name} is licensed here")
    with pytest.raises(
        SolverError, match=rf"{name} is installed but has no licence\. Put .*LICENSE"
    ) as error:
        choose(profile("weights", name), "weights", Needs("linear"))
    assert error.value.exit_code == 3
    assert state_of(name).state == "no licence"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["gurobi", "xpress"])
def test_a_model_too_large_for_a_free_licence_is_put_clearly(name):
    solver = ready(name)
    if state_of(name).state == "ready":
        pytest.skip(f"{name} has a full licence here")
    with pytest.raises(Unavailable, match="size-limited licence, and this model is too large"):
        solver.solve(trial_model(6000))


def test_any_solver_that_pyomo_knows_can_be_described():
    ready("glpk")
    choice = Choice("_glpk_shell", interface="pyomo", capabilities=Capabilities("linear", is_global=True))
    solver = choose(profile("weights", choice), "weights", Needs("linear"))
    assert solver.solve(trial_model()).objective == pytest.approx(1)


def test_ipopt_can_be_an_executable():
    ready("pounce")
    solver = Solver(Choice("ipopt", executable=POUNCE))
    assert solver.solve(trial_model(), time_limit=20).objective == pytest.approx(1, abs=1e-6)
    assert solver.version.startswith("pounce")
