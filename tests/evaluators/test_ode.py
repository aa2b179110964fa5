import pickle
from concurrent.futures import ThreadPoolExecutor
from math import factorial

import cloudpickle
import numpy as np
import pytest
from pyomo.core import ConcreteModel, Constraint, Objective, Var, value
from scipy.integrate import solve_ivp

from tdopt import InputError, Mesh, ODEModel, Problem, limits
from tdopt.evaluators.compile import compile_model
from tdopt.evaluators.ode.stepping.newton import PRECISION
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver

REACTION = {"A": "-k*A^n + 0.1*B", "B": "k*A^n - 0.1*B - 0.2*B^2", "C": "0.2*B^2"}
REACTION_START = {"A": "a", "B": 0.1, "C": 0}
REACTION_ROWS = np.array([[2, 0.7, 2, 0.5], [10, 1, 1.5, 0.9], [7, 0.5, 3.5, 0.7], [0, 1, 2, 0.6]])
ROBERTSON = {"A": "-k*A + 1e4*B*C", "B": "k*A - 1e4*B*C - 3e7*B^2", "C": "3e7*B^2"}


def compiled(rates, initial, free="k", mesh=None, responses=None):
    """An evaluator whose rows are the time and then ``free``."""
    parameters = {name: {"value": 1, "bounds": (0, 2)} for name in free}
    model = ODEModel(rates, parameters, time="t", initial=initial, responses=responses)
    problem = Problem({"t": (0, 10)}, {"one": model, "two": model}, mesh=mesh)
    return compile_model(problem, "two", tuple(free))


def grid(times, *others):
    return np.array(np.meshgrid(times, *others), dtype=float).reshape(1 + len(others), -1).T


@pytest.fixture(scope="module")
def reaction():
    return compiled(REACTION, REACTION_START, "kna").adapted(REACTION_ROWS, np.full(3, 1e-9))


def test_values_agree_with_scipy(reaction):
    def rates(_, y, k, n):
        first, second = k * y[0] ** n - 0.1 * y[1], 0.2 * y[1] ** 2
        return [-first, first - second, second]

    expected = [
        solve_ivp(rates, (0, t), [a, 0.1, 0], "DOP853", args=(k, n), rtol=1e-12, atol=1e-14).y[:, -1]
        for t, k, n, a in REACTION_ROWS
    ]
    np.testing.assert_allclose(reaction.values(REACTION_ROWS), expected, rtol=0, atol=1e-9)


def test_stiff_kinetics_agree_with_scipy():
    def rates(_, y):
        first, second = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-first, first - second, second]

    rows, sizes = grid([0.4, 40, 4e5], [0.04]), np.array([1, 1e-5, 1])
    expected = solve_ivp(rates, (0, 4e5), [1, 0, 0], "LSODA", rows[:, 0], rtol=1e-11, atol=1e-16).y.T
    first = compiled(ROBERTSON, {"A": 1, "B": 0, "C": 0})
    adapted = first.adapted(rows, 1e-8 * sizes)
    assert np.abs((first.values(rows) - expected) / sizes).max() < 1e-4
    assert np.abs((adapted.values(rows) - expected) / sizes).max() < 1e-8
    assert adapted.mesh["elements"] < 100


def tank_time(level, k):
    """When B' = k - sqrt(B), from 0, reaches ``level``."""
    return -2 * np.sqrt(level) - 2 * k * np.log(1 - np.sqrt(level) / k)


CLOSED_FORMS = {
    "runs dry": ({"A": "-k*A^0.5"}, {"A": 1}, lambda t, k: np.maximum(1 - k * t / 2, 0) ** 2),
    "runs dry abruptly": (
        {"A": "-k*A^0.1"},
        {"A": 1},
        lambda t, k: np.maximum(1 - 0.9 * k * t, 0) ** (1 / 0.9),
    ),
    "levels meet": (
        {"A": "-k*sqrt(A - B)", "B": "k*sqrt(A - B)"},
        {"A": 1, "B": 0},
        lambda t, k: (1 + np.maximum(1 - k * t, 0) ** 2) / 2,
    ),
    "oscillates": ({"x": "v", "v": "-25*k^2*x"}, {"x": 1, "v": 0}, lambda t, k: np.cos(5 * k * t)),
    "ignites": ({"y": "9*k*y*(1 - y)"}, {"y": 1e-6}, lambda t, k: 1 / (1 + (1e6 - 1) * np.exp(-9 * k * t))),
    "singular at 0": ({"y": "-k*y/sqrt(t)"}, {"y": 1}, lambda t, k: np.exp(-2 * k * np.sqrt(t))),
    "forced": ({"y": "cos(k*t)"}, {"y": 0}, lambda t, k: np.sin(k * t) / k),
    "stiff and forced": (
        {"y": "-1e6*k*(y - sin(t)) + cos(t)"},
        {"y": 1},
        lambda t, k: np.sin(t) + np.exp(-1e6 * k * t),
    ),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_the_adapted_mesh_reaches_the_accuracy_asked(case):
    rates, initial, solution = CLOSED_FORMS[case]
    rows = grid([0, 0.3, 1.05, 2.1, 5], [0.4, 1, 2])
    evaluator = compiled(rates, initial).adapted(rows, np.full(len(rates), 1e-7))
    np.testing.assert_allclose(evaluator.values(rows)[:, 0], solution(*rows.T), rtol=0, atol=2e-7)


def test_a_state_may_start_at_zero_under_a_root():
    levels = np.array([1e-4, 0.3, 0.9])
    rows = grid(tank_time(levels, 1.0), [1.0])
    evaluator = compiled({"B": "k - B^0.5"}, {"B": 0}).adapted(rows, np.array([1e-8]))
    np.testing.assert_allclose(evaluator.values(rows)[:, 0], levels, rtol=0, atol=1e-8)


def test_only_the_rows_that_blow_up_fail():
    rows = grid([0.5, 1.1, 3, 10], [-1, 0.2, 1, 50])
    evaluator = compiled({"y": "k*y^2"}, {"y": 1}).adapted(rows, np.array([1e-8]))
    product = rows.prod(axis=1)
    expected = np.where(product < 1, 1 / (1 - product), np.nan)
    np.testing.assert_allclose(evaluator.values(rows)[:, 0], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("rates", "initial", "expected"),
    [
        ({"y": "10*y"}, {"y": 1}, np.exp(100)),
        ({"x": "v", "v": "100*x"}, {"x": 1, "v": 0}, np.cosh(100)),
        ({"S": "-3*S/(0.01 + S)"}, {"S": 10}, 0),
        ({"S": "-3*S^2/(1e-8 + S^2)"}, {"S": 10}, 0),
    ],
)
def test_a_mesh_that_is_far_too_coarse_gives_no_false_solution(rates, initial, expected):
    found = compiled(rates, initial).values(np.array([[10.0, 1]]))[0, 0]
    assert found == pytest.approx(expected, rel=0.1, abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "solution"),
    [
        ("-k*y/(1e-7 + y)", lambda t: np.maximum(1 - 500 * t, 0)),
        ("-k*y^0.1", lambda t: np.maximum(1 - 450 * t, 0) ** (1 / 0.9)),
    ],
)
def test_a_state_that_runs_dry_before_the_first_point_is_read_right(rate, solution):
    rows = grid([1e-3, 0.01, 0.1, 1], [500])
    found = compiled({"y": rate}, {"y": 1}).values(rows)[:, 0]
    np.testing.assert_allclose(found, solution(rows[:, 0]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("rate", ["-k*y/(K + y)", "-k*y^2/(K^2 + y^2)"])
def test_saturated_kinetics_never_run_on_below_zero(rate):
    rows = grid([10], np.geomspace(0.3, 900, 20), np.geomspace(1e-4, 1e-16, 25))
    found = compiled({"y": rate}, {"y": 1}, "kK").values(rows)[:, 0]
    assert not (np.abs(found) > 1e-4).any()
    # A narrower turn takes less time than floats can tell, and is taken for a blow-up.
    assert np.isfinite(found[rows[:, 2] > 1e-8]).all()


def test_saturated_kinetics_with_an_inflow_never_dip_beyond_their_pole():
    rows = grid(np.linspace(0.5, 10, 39), np.geomspace(2, 300, 9), [1e-5, 1e-6, 1e-7])
    found = compiled({"y": "k*(0.9*(1 + sin(3*t)) - y/(K + y))"}, {"y": 1}, "kK").values(rows)
    assert (found > -1e-3).all()


def test_a_state_may_pass_a_singularity_that_cancels():
    evaluator = compiled({"v": "k", "n": "(v - 1)/(1 - exp(1 - v))"}, {"v": -3.3, "n": 0})
    assert np.isfinite(evaluator.values(grid([10], [0.7, 1.9]))).all()


def test_a_cascade_whose_first_values_are_rounding_gets_going():
    rates = {"y0": "k"} | {f"y{i}": f"(1 + y{i - 1}^3.5 - 1)/(1 + y{i - 1}^3.5) - y{i}" for i in range(1, 9)}

    def exact(_, y):
        return np.r_[1, np.abs(y[:-1]) ** 3.5 / (1 + np.abs(y[:-1]) ** 3.5) - y[1:]]

    expected = solve_ivp(exact, (0, 10), np.zeros(9), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    evaluator, rows = compiled(rates, dict.fromkeys(rates, 0)), grid([10], [1])
    np.testing.assert_allclose(evaluator.adapted(rows, np.full(9, 1e-8)).values(rows)[0], expected, atol=1e-8)


def test_states_that_are_too_densely_coupled_are_refused(monkeypatch):
    monkeypatch.setattr("tdopt.evaluators.ode.model.system.MOST_UPDATES", 4)
    with pytest.raises(InputError, match="3 states that are too densely coupled"):
        compiled(dict.fromkeys("ABC", "-A*B*C"), dict.fromkeys("ABC", 1))


def test_a_time_beyond_the_range_has_a_value_and_one_before_zero_has_none():
    found = compiled({"y": "-k*y"}, {"y": 1}).values(grid([-1, 10, 35, np.inf], [0.1]))[:, 0]
    np.testing.assert_allclose(found, [np.nan, np.exp(-1), np.exp(-3.5), np.nan], rtol=1e-6)


def test_a_state_that_is_only_rounding_does_not_drive_the_mesh():
    rates = {"A": "-k*A", "B": "-k*B", "D": "A - B/3"}
    rows = grid([3, 10], [0.3, 0.7])
    evaluator = compiled(rates, {"A": 0.7, "B": 2.1, "D": 0}).adapted(rows, np.full(3, 1e-8))
    assert np.abs(evaluator.values(rows)[:, 2]).max() < 1e-14
    assert evaluator.mesh["elements"] < 12


def test_slopes_are_those_of_the_values():
    rates = REACTION | {"C": "0.2*B^2*cos(t)"}
    evaluator = compiled(rates, REACTION_START, "kna", responses={"u": "k*B/(A + B)", "v": "t*C + a"})
    columns, rows = (3, 0, 2, 1), REACTION_ROWS.clip(0.01, 9.9)
    _, slopes = evaluator.slopes(rows, columns)
    for position, step in enumerate(1e-5 * np.eye(4)[list(columns)]):
        difference = evaluator.values(rows + step) - evaluator.values(rows - step)
        np.testing.assert_allclose(slopes[:, :, position], difference / 2e-5, rtol=1e-7, atol=1e-8)


def test_units_change_nothing():
    rates = {
        "A": "-k*1e-9*(A/1e-9)^n + 1e-19*B",
        "B": "1e9*k*(A/1e-9)^n - 0.1*B - 2e-10*B^2",
        "C": "2e-19*B^2",
    }
    units = np.array([1e-9, 1e9, 1])
    plain = compiled(REACTION, REACTION_START, "kna").adapted(REACTION_ROWS, np.full(3, 1e-8))
    scaled = compiled(rates, {"A": "1e-9*a", "B": 1e8, "C": 0}, "kna").adapted(REACTION_ROWS, 1e-8 * units)
    values, slopes = scaled.slopes(REACTION_ROWS, (0, 1, 2, 3))
    expected = plain.slopes(REACTION_ROWS, (0, 1, 2, 3))
    np.testing.assert_allclose(values / units, expected[0], rtol=1e-13)
    np.testing.assert_allclose(slopes / units[:, None], expected[1], rtol=0, atol=1e-13)


def test_a_row_does_not_depend_on_its_batch(reaction):
    rows = np.vstack([np.tile(REACTION_ROWS, (520, 1)), [[10, 1e4, 0.5, 1], [10, -9, 3, 1], [np.nan] * 4]])
    together = reaction.values(rows)
    for index in (0, 1, -4, -3, -2, -1):
        np.testing.assert_array_equal(reaction.values(rows[[index]])[0], together[index])
    assert np.isfinite(together[:-2]).all()
    assert reaction.slopes(rows[:0], (1,))[1].shape == (0, 3, 1)


def test_backward_euler_is_the_textbook_recursion():
    evaluator = compiled({"y": "t - k*y^2"}, {"y": 1}, mesh=Mesh("backward", 20))
    y, step, k = 1.0, 0.5, 0.7
    for index in range(1, 21):
        y = (np.sqrt(1 + 4 * step * k * (y + step * step * index)) - 1) / (2 * step * k)
    assert evaluator.values(np.array([[10, k]]))[0, 0] == pytest.approx(y, rel=1e-14)
    assert evaluator.mesh == {"scheme": "backward", "elements": 20, "points": 1}
    assert evaluator.finer() is None
    assert evaluator.adapted(np.array([[10, k]]), np.array([1e-9])) is evaluator


def test_a_given_mesh_is_kept_even_where_it_is_far_too_coarse():
    evaluator = compiled({"y": "k*y"}, {"y": 1}, mesh=Mesh("backward", 2))
    assert evaluator.values(np.array([[10, 1.0]]))[0, 0] == pytest.approx(1 / 16)


def test_finer_halves_every_element_and_pickling_keeps_the_mesh(reaction):
    finer = reaction.finer()
    assert finer.mesh["elements"] == 2 * reaction.mesh["elements"]
    copy = pickle.loads(cloudpickle.dumps(finer))
    np.testing.assert_array_equal(copy.values(REACTION_ROWS), finer.values(REACTION_ROWS))


def test_past_the_limit_on_elements_each_trajectory_finds_its_own(monkeypatch):
    monkeypatch.setattr(limits, "MESH_ELEMENTS", 11)
    evaluator = compiled({"x": "v", "v": "-25*x"}, {"x": 1, "v": 0})
    adapted = evaluator.adapted(np.array([[10, 1.0]]), np.full(2, 1e-9))
    assert adapted.mesh["elements"] > 11 >= adapted._trajectories.grid.counts.sum()
    assert adapted.values(np.array([[10, 1.0]]))[0, 0] == pytest.approx(np.cos(50), abs=1e-9)


def largest_residual(block):
    return max(abs(value(row.body) - value(row.upper)) for row in block.component_data_objects(Constraint))


@pytest.mark.parametrize("mesh", [None, Mesh("backward", 5), Mesh("radau", 3, 2)])
@pytest.mark.parametrize("time", [0.0, 4.0])
def test_the_embedded_system_is_square_and_starts_at_its_solution(mesh, time):
    evaluator = compiled(REACTION | {"C": "t*B"}, REACTION_START, "kna", mesh)
    block, row = ConcreteModel(), [time, 0.7, 1.5, 0.9]
    responses = evaluator.embed(block, dict(zip("tkna", row, strict=True)))
    unknowns = [variable for variable in block.component_data_objects(Var) if not variable.fixed]
    assert len(unknowns) == block.nconstraints()
    assert largest_residual(block) < 100 * PRECISION
    found = [value(response) for response in responses.values()]
    np.testing.assert_allclose(found, evaluator.values(np.array([row]))[0], rtol=1e-13)


@pytest.mark.parametrize("mesh", [None, Mesh("radau", 10, 3)])
def test_stiff_kinetics_embed_on_tiny_elements_and_on_long_ones(mesh):
    row = np.array([[1e4, 0.04]])
    evaluator = compiled(ROBERTSON, {"A": 1, "B": 0, "C": 0}, mesh=mesh).adapted(row, np.full(3, 1e-6))
    block = ConcreteModel()
    responses = evaluator.embed(block, {"t": 1e4, "k": 0.04})
    # The equations have terms of 1e7 on the long elements.
    assert largest_residual(block) < 1e7 * 1e-12
    assert value(responses["A"]) == pytest.approx(0.1073, rel=0.05)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_ipopt_finds_the_peak_of_an_embedded_model(unit):
    evaluator = compiled({"A": "-k*A", "B": "k*A - B"}, {"A": unit, "B": 0})
    model = ConcreteModel()
    model.time = Var(bounds=(0, 10), initialize=0)
    model.objective = Objective(expr=-evaluator.embed(model, {"t": model.time, "k": 2.0})["B"] / unit)
    assert Solver(Choice("ipopt")).solve(model).termination == "locally_optimal"
    assert model.time.value == pytest.approx(np.log(2), rel=1e-6)
    assert value(model.objective) == pytest.approx(-0.5, rel=1e-7)


def test_the_far_end_of_a_long_chain_does_not_drive_the_mesh():
    rates = {"y0": "-k*y0"} | {f"y{i}": f"k*y{i - 1} - k*y{i}" for i in range(1, 30)}
    evaluator = compiled(rates, {name: float(name == "y0") for name in rates})
    evaluator = evaluator.adapted(np.array([[5.0, 1.0]]), np.full(30, 1e-7))
    np.testing.assert_allclose(
        evaluator.values(np.array([[5.0, 1.0]]))[0],
        [np.exp(-5) * 5**i / factorial(i) for i in range(30)],
        atol=1e-7,
    )
    assert evaluator.mesh["elements"] < 20


def test_threads_may_compile_and_evaluate_at_once():
    evaluator = compiled(REACTION, REACTION_START, "kna")
    columns = [0, 1, 2, 3] * 4
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda column: evaluator.slopes(REACTION_ROWS, (column,))[1], columns))
    expected = evaluator.slopes(REACTION_ROWS, (0, 1, 2, 3))[1][:, :, columns]
    np.testing.assert_allclose(np.concatenate(found, axis=2), expected, rtol=0, atol=1e-14)
