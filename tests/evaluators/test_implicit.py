import threading

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.dae import ContinuousSet, DerivativeVar

from tdopt import InputError, Mesh, Model, Problem, PyomoModel
from tdopt.evaluators.compile import compile_model
from tests.pyomo_models import STIRRED_TANK, BatchReactor, rooney_biegler, stirred_tank


def compiled(model, factors, free=(), **options):
    other = Model(dict.fromkeys(model.outputs, 0))
    return compile_model(Problem(factors, {"own": model, "other": other}, **options), "own", free)


def equation(rule, **variable):
    """The model whose output y solves ``rule(x, y)``."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Param(mutable=True), pyo.Var(**variable)
    m.equation = pyo.Constraint(expr=rule(m.x, m.y))
    return PyomoModel(m, outputs="y")


def column(*values):
    return np.array(values, dtype=float)[:, None]


def test_explicit_equations_become_an_algebraic_model():
    evaluator = compiled(PyomoModel(rooney_biegler()), {"hour": (0, 10)}, ("asymptote",))
    assert (evaluator.kind, evaluator.linear.tolist()) == ("algebraic", [True])
    copy = cloudpickle.loads(cloudpickle.dumps(evaluator))
    assert copy.values(np.array([[2.0, 3.0]]))[0, 0] == pytest.approx(3 * (1 - np.exp(-1)), rel=1e-15)


def test_an_unknown_is_solved_for_wherever_it_is_linear():
    evaluator = compiled(equation(lambda x, y: x * (2 - y) / 3 == -(y - 1) * (1 + x)), {"x": (0, 4)})
    assert evaluator.kind == "algebraic"
    assert evaluator.values(column(0, 3))[:, 0] == pytest.approx([1, 2 / 3])


def test_values_and_slopes_match_the_closed_form():
    factors, free = {"sv": (0.01, 50), "caf": (0, 1e6)}, ("k1", "k3")
    problem = Problem(factors, {"own": stirred_tank(), "formulas": Model(**STIRRED_TANK)})
    own, formulas = (compile_model(problem, name, free) for name in problem.models)
    rows = np.random.default_rng(0).lognormal([0, 9, 0, -8], 2, (200, 4))
    rows[0, 1] = 0
    values, slopes = cloudpickle.loads(cloudpickle.dumps(own)).slopes(rows, (0, 1, 3))
    expected = formulas.slopes(rows, (0, 1, 3))
    assert own.kind == "implicit"
    np.testing.assert_allclose(values, expected[0], rtol=1e-13, atol=1e-25)
    np.testing.assert_allclose(slopes, expected[1], rtol=1e-8, atol=1e-25)
    assert np.array_equal(own.values(rows[7:8]), values[7:8])
    assert own.slopes(rows[:0], (0,))[1].shape == (0, 4, 1)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("guess", [None, 0, -5, 1e6])
def test_the_root_within_the_bounds_is_found_in_any_units(unit, guess):
    def rule(x, y):
        return (y / unit) ** 2 + y / unit == x

    model = equation(rule, bounds=(0, None))
    model.block.y.set_value(guess, skip_validation=True)
    found = compiled(model, {"x": (0, 1e4)}).values(column(0, 2, 9900))[:, 0]
    np.testing.assert_allclose(found / unit, [0, 1, 99], rtol=1e-14, atol=1e-18)


@pytest.mark.parametrize(("guess", "root"), [(-3, -2), (3, 2)])
def test_initial_values_choose_among_roots(guess, root):
    evaluator = compiled(equation(lambda x, y: y**2 == x, initialize=guess), {"x": (1, 9)})
    assert evaluator.values(column(4))[0, 0] == pytest.approx(root)


def test_a_root_outside_the_bounds_is_the_last_resort():
    evaluator = compiled(equation(lambda x, y: y**3 + y == x, bounds=(0, 5)), {"x": (-2, 10)})
    assert evaluator.values(column(-2, 10))[:, 0] == pytest.approx([-1, 2])


def test_a_row_without_a_root_is_nan_and_spoils_no_other(capfd):
    evaluator = compiled(equation(lambda x, y: pyo.exp(y) == x), {"x": (-1, 9)})
    found = evaluator.values(column(-1, 2, np.nan, 1, 1e-20))[:, 0]
    np.testing.assert_allclose(found, [np.nan, np.log(2), np.nan, 0, np.log(1e-20)], atol=1e-15)
    assert capfd.readouterr() == ("", "")


def test_a_titration_is_solved_across_twelve_decades():
    m = pyo.ConcreteModel()
    m.base = pyo.Var()
    m.H, m.OH, m.A, m.HA = (pyo.Var(bounds=(0, None)) for _ in range(4))
    m.water = pyo.Constraint(expr=m.H * m.OH == 1e-14)
    m.acid = pyo.Constraint(expr=m.H * m.A == 1.8e-5 * m.HA)
    m.total = pyo.Constraint(expr=m.A + m.HA == 0.1)
    m.charge = pyo.Constraint(expr=m.H + m.base == m.OH + m.A)
    m.pH = pyo.Expression(expr=-pyo.log10(m.H))
    base = np.linspace(0, 0.2, 41)
    protons = 10 ** -compiled(PyomoModel(m, outputs="pH"), {"base": (0, 0.2)}).values(base[:, None])[:, 0]
    np.testing.assert_allclose(1e-14 / protons + 1.8e-6 / (1.8e-5 + protons) - protons, base, atol=1e-14)


def test_a_large_block_is_solved_sparsely():
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 1))
    m.u, m.heat = pyo.Var(m.z), pyo.Var()
    m.curvature = DerivativeVar(m.u, wrt=(m.z, m.z))
    m.bratu = pyo.Constraint(m.z, rule=lambda m, z: m.curvature[z] == -m.heat * pyo.exp(m.u[z]))
    m.u[0].fix(0)
    m.u[1].fix(0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=100, scheme="CENTRAL")
    values, slopes = compiled(PyomoModel(m, outputs=m.u[0.5]), {"heat": (0, 2)}).slopes(column(0, 1), (0,))
    assert values[:, 0] == pytest.approx([0, 0.140539], abs=1e-5)
    assert slopes[0, 0, 0] == pytest.approx(1 / 8)


def test_pyomos_own_reactor_experiment():
    data = {"CA0": 5.0, "CA_bounds": [1, 5], "CB0": 0.0, "t_range": [0, 1], "T_bounds": [300, 700]}
    data |= {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05, "control_points": {0: 300, 0.5: 300, 1: 300}}
    model = PyomoModel(ReactorExperiment(data, nfe=10, ncp=3))
    evaluator = compiled(model, {"CA[0]": (1, 5)}, ("A1",))
    values = dict(zip(model.outputs, evaluator.values(np.array([[2.0, 50.0]]))[0], strict=True))
    assert values["CA[1]"] == pytest.approx(2 * np.exp(-50 * np.exp(-7780 / (8.314 * 300))), rel=1e-6)
    assert evaluator.mesh is None and evaluator.finer() is None


def test_an_undiscretised_model_gets_a_mesh_that_adapts():
    evaluator = compiled(PyomoModel(BatchReactor(2)), {"tf": (0, 2000)})
    times = column(0, 1, 2000)
    adapted = evaluator.adapted(times, np.full(2, 1e-8))
    assert adapted.mesh["elements"] > evaluator.mesh["elements"] == evaluator.finer().mesh["elements"] / 2
    np.testing.assert_allclose(adapted.values(times)[:, :1], 1 / (1 + 0.7 * times), atol=2e-8)


def test_a_state_may_run_out_under_a_fractional_power():
    evaluator = compiled(PyomoModel(BatchReactor(0.5, elements=4)), {"tf": (0, 5)})
    assert evaluator.values(column(2, 5))[:, 0] == pytest.approx([0.09, 0], abs=1e-3)


def test_the_problems_mesh_is_kept():
    evaluator = compiled(PyomoModel(BatchReactor(1)), {"tf": (0, 9)}, mesh=Mesh("backward", 7))
    assert evaluator.values(column(5))[0, 0] == pytest.approx(1.5**-7, rel=1e-13)
    assert evaluator.finer() is None and evaluator.adapted(column(5), np.zeros(2)) is evaluator


@pytest.mark.parametrize("elements", [None, 2])
def test_a_dae_model_can_be_sent_to_a_worker_and_is_left_alone(elements):
    m = BatchReactor(2, elements).get_labeled_model()
    size, evaluator = len(m.A), compiled(PyomoModel(m), {"tf": (0, 9)})
    copy = cloudpickle.loads(cloudpickle.dumps(evaluator))
    assert np.array_equal(copy.values(column(1)), evaluator.values(column(1)))
    assert len(m.A) == size


def closing_over_itself(held):
    m = BatchReactor(1).get_labeled_model()
    m.del_component(m.kinetics)
    m.kinetics = pyo.Constraint(m.t, rule=lambda own, t: held and own.rate[t] == m.k1 * own.A[t])
    return m


def test_a_rule_may_close_over_the_users_model():
    evaluator = compiled(PyomoModel(closing_over_itself("anything")), {"tf": (0, 9)}, ("k1",))
    assert evaluator.values(np.array([[1, 2.0]]))[0, 0] == pytest.approx(np.exp(-2))


def test_a_rule_that_cannot_follow_the_clone_is_refused():
    with pytest.raises(InputError, match=r"uses 'k1' in 'kinetics' from outside"):
        compiled(PyomoModel(closing_over_itself(threading.Lock())), {"tf": (0, 9)})


def test_time_is_discretised_after_the_user_has_done_space():
    def heat(m, z, t):
        if z in (0, 1) or t == 0:
            return m.u[z, t] == np.sin(np.pi * z)
        return m.rate[z, t] == m.D * m.curvature[z, t]

    m = pyo.ConcreteModel()
    m.z, m.t, m.D = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1)), pyo.Var()
    m.u = pyo.Var(m.z, m.t)
    m.rate, m.curvature = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=(m.z, m.z))
    m.heat = pyo.Constraint(m.z, m.t, rule=heat)
    with pytest.raises(InputError, match="continuous in 'z', 't'"):
        compiled(PyomoModel(m, outputs="u[1,1]"), {"D": (0, 1)})
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=2, scheme="CENTRAL")
    evaluator = compiled(PyomoModel(m, outputs="u[0.5,1]"), {"D": (0, 1)})
    assert evaluator.values(column(0.1))[0, 0] == pytest.approx(np.exp(-0.8))


def test_embedded_equations_hold_at_their_initial_values():
    evaluator = compiled(PyomoModel(BatchReactor(2, elements=2)), {"tf": (0, 9)}, ("k1",))
    m = pyo.ConcreteModel()
    m.k1, m.own = pyo.Var(initialize=0.4), pyo.Block()
    responses = evaluator.embed(m.own, {"tf": 3.0, "k1": m.k1})
    assert [pyo.value(r) for r in responses.values()] == pytest.approx(
        evaluator.values(np.array([[3, 0.4]]))[0]
    )
    assert len(m.own.equations) == len(m.own.state)
    assert max(abs(pyo.value(c.body)) for c in m.own.equations.values()) < 1e-13


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.B[0].unfix(), r"1 degree of freedom left: .* determine .*'B\["),
        (lambda m: m.A[1].fix(0.5), r"1 equation too many among .*'kinetics\["),
        (lambda m: m.B[0].fix(None), r"has no value for 'B\[0\]'"),
        (lambda m: setattr(m.rate, "domain", pyo.Integers), r"integer variable 'rate\["),
    ],
)
def test_a_system_that_is_not_square_names_its_fault(change, message):
    m = BatchReactor(2, elements=2).get_labeled_model()
    change(m)
    with pytest.raises(InputError, match=f"^model 'own' .*{message}"):
        compiled(PyomoModel(m), {"tf": (0, 9)})


def test_freedom_that_no_output_depends_on_is_allowed():
    m = rooney_biegler().get_labeled_model()
    m.cost, m.price = pyo.Var(), pyo.Var()
    m.bill = pyo.Constraint(expr=m.cost == m.price * m.y)
    assert compiled(PyomoModel(m), {"hour": (0, 9)}).values(column(2))[0, 0] == pytest.approx(9.481808)


def test_an_output_without_an_equation_is_named():
    m = rooney_biegler().get_labeled_model()
    m.response_function.deactivate()
    with pytest.raises(InputError, match="do not determine 'y'"):
        compiled(PyomoModel(m), {"hour": (0, 9)})
