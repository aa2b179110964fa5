"""Doses, events, switches, conditions, steep rates and steady states, against closed forms."""

import numpy as np
import pytest
from pyomo.core import ConcreteModel, Constraint, Objective, Var, value

from tdopt import InputError, Mesh, ODEModel, Problem
from tdopt.evaluators.compile import compile_model
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver

TIMES = np.array([0, 0.3, 1, 2, 2.5, 4, 6.1, 10])


def compiled(rates, initial=None, *, factors=None, mesh=None, **keys):
    """An evaluator whose rows are the time, any other factors, and the parameters k and c."""
    initial = initial or dict.fromkeys(rates, 0)
    model = ODEModel(rates, {"k": (0.1, 2), "c": (0, 8)}, time="t", initial=initial, **keys)
    problem = Problem({"t": (0, 10), **(factors or {})}, {"model": model}, mesh=mesh)
    return compile_model(problem, "model", ("k", "c"))


def rows_at(times, *others):
    return np.array([[time, *others] for time in times], dtype=float)


def bolus(t, k):
    return np.exp(-k * t) * (t >= 0)


def step(t, k):
    return (1 - np.exp(-k * np.maximum(t, 0))) / k


DECAY = {"y": "-k*y"}
CASES = {
    "repeated doses with a lag": (
        {"rates": DECAY, "doses": [{"state": "y", "amount": "2*k", "time": "c", "every": 3, "count": 3}]},
        lambda t, k, c: sum(2 * k * bolus(t - c - 3 * n, k) for n in range(3)),
    ),
    "doses at the start and at the end": (
        {"rates": DECAY, "doses": [{"state": "y", "amount": "c", "every": 2, "count": 6}]},
        lambda t, k, c: sum(c * bolus(t - 2 * n, k) for n in range(6)),
    ),
    "infusions that overlap": (
        {"rates": DECAY, "doses": [{"state": "y", "amount": 3, "duration": "c", "every": 1.1, "count": 2}]},
        lambda t, k, c: sum(3 / c * (step(t - 1.1 * n, k) - step(t - 1.1 * n - c, k)) for n in range(2)),
    ),
    "an event between doses": (
        {
            "rates": DECAY,
            "doses": [{"state": "y", "amount": 1, "every": 3, "count": 2}],
            "events": [{"time": "c", "assign": {"y": "y/2 + t"}}, {"time": -1, "assign": {"y": 7}}],
        },
        lambda t, k, c: (
            bolus(t, k) + bolus(t - 3, k) + (c - (bolus(c, k) + bolus(c - 3, k)) / 2) * bolus(t - c, k)
        ),
    ),
    "a window in time": (
        {"rates": {"y": "if(t > c and 2*t <= 2*c + 0.02, 100, 0) - k*y"}},
        lambda t, k, c: 100 * (step(t - c, k) - step(t - c - 0.01, k)),
    ),
    "a square wave": (
        {"rates": {"y": "if(sin(t) > 0.5, c, 0) - k*y"}},
        lambda t, k, c: c * sum((-1) ** n * step(t - x * np.pi / 6, k) for n, x in enumerate([1, 5, 13, 17])),
    ),
    "a steady state with a conserved total": (
        {
            "rates": {"y": "k*z - c*y", "z": "c*y - k*z"},
            "initial": {"y": "k", "z": 0},
            "steady_state": {"c": 1},
            "responses": {"y": "y"},
        },
        lambda t, k, c: k * (k / (k + c) + (k / (k + 1) - k / (k + c)) * bolus(t, k + c)),
    ),
    "a dose on top of a slow steady state": (
        {
            "rates": {"y": "(if(t < 100, c, 0) - k*y)/1e4"},
            "steady_state": {},
            "doses": [{"state": "y", "amount": 1}],
        },
        lambda t, k, c: c / k + bolus(t, k / 1e4),
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    keys, solution = CASES[request.param]
    rows = np.vstack([rows_at(TIMES, 0.7, 1.37), rows_at(TIMES, 1.5, 4.2)])
    return compiled(**keys).adapted(rows, np.array([1e-9])), rows, solution


def test_values_and_slopes_are_those_of_the_closed_form(case):
    evaluator, rows, solution = case
    values, slopes = evaluator.slopes(rows, (0, 1, 2))
    np.testing.assert_allclose(values[:, 0], solution(*rows.T), rtol=0, atol=2e-9)
    for column, move in enumerate(1e-5 * np.eye(3)):
        # From the right, since a sample at the moment of a dose sees it.
        here, near, far = (solution(*(rows + n * move).T) for n in range(3))
        np.testing.assert_allclose(slopes[:, 0, column], (4 * near - 3 * here - far) / 2e-5, atol=1e-6)


def largest_residual(block):
    return max(abs(value(row.body) - value(row.upper)) for row in block.component_data_objects(Constraint))


def test_one_block_holds_the_evaluators_trajectory_for_all_samples(case):
    evaluator, rows, _ = case
    block, rows = ConcreteModel(), rows[: len(TIMES)]
    samples = evaluator.embed_samples(block, [dict(zip("tkc", row, strict=True)) for row in rows.tolist()])
    unknowns = [variable for variable in block.component_data_objects(Var) if not variable.fixed]
    assert len(unknowns) == block.nconstraints() and block.component("state") is not None
    assert largest_residual(block) < 1e-9
    np.testing.assert_allclose(
        [value(each["y"]) for each in samples], evaluator.values(rows)[:, 0], atol=1e-12
    )


def test_a_block_with_variable_times_holds_far_from_where_it_was_built(case):
    evaluator, _, solution = case
    model = ConcreteModel()
    model.t, model.c = Var(bounds=(0, 10), initialize=1), Var(bounds=(0, 8), initialize=4.2)
    response = evaluator.embed(model, {"t": model.t, "k": 0.7, "c": model.c})["y"]
    assert largest_residual(model) < 1e-9
    assert value(response) == pytest.approx(solution(1.0, 0.7, 4.2), abs=1e-7)
    model.t.fix(7.7), model.c.fix(1.37)
    model.objective = Objective(expr=response)
    assert Solver(Choice("ipopt")).solve(model).termination == "locally_optimal"
    assert value(response) == pytest.approx(solution(7.7, 0.7, 1.37), abs=1e-6)


def test_a_lag_of_zero_has_its_slope_from_the_right():
    evaluator = compiled({"y": "if(t >= 0 and t < c, 1, 0) - k*y"})
    assert evaluator.slopes(rows_at([1], 0.5, 0), (2,))[1].item() == pytest.approx(np.exp(-0.5), rel=1e-4)


def test_a_sample_sees_a_dose_whose_time_is_rounded_past_it():
    evaluator = compiled({"y": "0"}, doses=[{"state": "y", "amount": 1, "every": 0.1, "count": 5}])
    assert evaluator.values(rows_at([0.3 - 1e-9, 0.3], 1, 1))[:, 0].tolist() == [3, 4]
    assert evaluator.breaks(rows_at([1], 1, 1)) == pytest.approx([0.1, 0.2, 0.3, 0.4])


def test_an_event_reads_all_states_before_it_and_ties_keep_their_order():
    events = [{"time": "c", "assign": {"a": "b", "b": "a"}}, {"time": 2, "assign": {"a": "10*a"}}]
    evaluator = compiled({"a": "0", "b": "0"}, {"a": 1, "b": 2}, events=events)
    found = evaluator.values(np.array([[3, 1, 2.0], [3, 1, 2.5], [1, 1, 2]]))
    assert found.tolist() == [[20, 1], [2, 10], [1, 2]]


def test_a_switched_input_takes_each_value_in_turn():
    factors = {"u": {"range": (0, 1), "switches": [2, 4]}}
    evaluator = compiled({"y": "u - k*y"}, factors=factors, responses={"y": "y", "feed": "u"})
    rows = rows_at(TIMES, 1, 0.2, 0.6, 0.7, 0)
    values, slopes = evaluator.adapted(rows, np.full(2, 1e-9)).slopes(rows, (1, 2, 3))
    shares = -np.diff([step(TIMES - start, 0.7) for start in (0, 2, 4, 11)], axis=0).T
    np.testing.assert_allclose(slopes[:, 0], shares, atol=1e-8)
    np.testing.assert_allclose(values[:, 0], shares @ [1, 0.2, 0.6], atol=1e-9)
    assert values[:, 1].tolist() == [1, 1, 1, 0.2, 0.2, 0.6, 0.6, 0.6]


def test_a_given_mesh_has_its_elements_in_each_segment():
    doses = [{"state": "y", "amount": 1, "time": "c"}]
    evaluator, block = compiled(DECAY, {"y": 1}, doses=doses, mesh=Mesh("backward", 2)), ConcreteModel()
    expected = (1 / 1.5**2 + 1) / 2**2
    assert evaluator.values(rows_at([3], 1, 1)).item() == pytest.approx(expected, rel=1e-14)
    assert value(evaluator.embed(block, {"t": 3.0, "k": 1.0, "c": 1.0})["y"]) == pytest.approx(expected)
    assert largest_residual(block) < 1e-13


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("tanh(5000*(t - 3.1)) - tanh(5000*(t - 3.11))", 0.02),
        ("1/(1 + exp(-9000*(t - c))) - 1/(1 + exp(9000*(c + 0.01 - t)))", 0.01),
        ("exp(-(t - c)^2/(2*(k*1e-4)^2))", 1e-4 * np.sqrt(2 * np.pi)),
        ("(t - c)^2*exp(-((t - c)/1e-3)^2)", 1e-9 * np.sqrt(np.pi) / 2),
        ("1e8*t*exp(-1e4*t)", 1),
        ("max(0, 1 - 1000*abs(t - c))", 1e-3),
        ("1/(1 + (1e4*(t - c))^8)", 2e-4 * np.pi / 8 / np.sin(np.pi / 8)),
        ("exp(-1e6*k*sin(t - 1)^2)", 3e-3 * np.sqrt(np.pi) * (1 + 0.25e-6)),
        ("exp(-(1000*log(t/c))^2)", 3.3e-3 * np.sqrt(np.pi) * np.exp(0.25e-6)),
        ("erf(3000*(t - 7)) - erf(3000*(t - 7.004))", 0.008),
    ],
)
def test_the_mesh_meets_a_short_pulse(rate, area):
    evaluator, rows = compiled({"y": rate}), rows_at([10], 1, 3.3)
    assert evaluator.values(rows).item() == pytest.approx(area, rel=1e-2)
    assert evaluator.adapted(rows, np.array([1e-8 * area])).values(rows).item() == pytest.approx(
        area, rel=1e-7
    )


def test_a_condition_on_a_state_may_make_a_kink():
    evaluator, rows = compiled({"y": "-if(y > 1, k, k*y)"}, {"y": 3}), rows_at([1, 4], 1, 0)
    assert evaluator.adapted(rows, np.array([1e-8])).values(rows)[:, 0] == pytest.approx(
        [2, np.exp(-2)], abs=1e-8
    )


def test_a_condition_may_guard_a_division():
    evaluator = compiled({"a": "1", "b": "if(a + b > 0, b/(a + b), 0)"})
    assert evaluator.values(rows_at([2], 1, 1))[0] == pytest.approx([2, 0])


def test_slopes_settle_even_if_the_states_start_at_rest():
    evaluator = compiled({"y": "(c - k*y)/1e5"}, steady_state={})
    assert evaluator.slopes(rows_at([1], 0.5, 0), (2,))[1].item() == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize("rates", [{"y": "c"}, {"y": "z", "z": "c - y"}])
def test_a_model_that_never_comes_to_rest_has_no_value(rates):
    evaluator = compiled(rates, steady_state={})
    assert np.isnan(evaluator.values(rows_at([1], 1, 1))).all()


@pytest.mark.parametrize(
    ("keys", "message", "key"),
    [
        ({"doses": [{"state": "Y", "amount": 1}]}, "goes into 'Y'.*Did you mean 'y'", ("doses", 0, "state")),
        ({"doses": [{"state": "y"}]}, "needs the key 'amount'", ("doses", 0)),
        ({"doses": [{"state": "y", "amount": "y"}]}, "uses 'y'", ("doses", 0, "amount")),
        ({"doses": [{"state": "y", "amount": 1, "time": "t"}]}, "uses 't'", ("doses", 0, "time")),
        ({"doses": [{"state": "y", "amount": 1, "time": "c - 1"}]}, "can be -1", ("doses", 0, "time")),
        ({"doses": [{"state": "y", "amount": 1, "duration": -2}]}, "negative", ("doses", 0, "duration")),
        ({"doses": [{"state": "y", "amount": 1, "every": 2}]}, "no 'count'", ("doses", 0, "every")),
        ({"doses": [{"state": "y", "amount": 1, "every": 0, "count": 2}]}, "above 0", ("doses", 0, "every")),
        ({"doses": [{"state": "y", "amount": 1, "every": 1, "count": 1e4}]}, "limit", ("doses", 0, "count")),
        ({"events": [{"time": 1, "assign": {"k": 1}}]}, "not a state", ("events", 0, "assign", "k")),
        ({"steady_state": {"t": 0}}, "sets 't'", ("steady_state", "t")),
        ({"rates": {"y": "if(y > 2, 0, k)"}}, "A condition on a state", ("states", "y", "rate")),
        ({"rates": {"y": "if(y > 6e23 and t < 1, k, 0)"}}, "A condition on a state", ("states", "y", "rate")),
        ({"rates": {"y": "if(sin(k*t) > 0, 1, 0)"}}, "cannot be worked out", ("states", "y", "rate")),
    ],
)
def test_bad_input_names_its_key(keys, message, key):
    with pytest.raises(InputError, match=message) as caught:
        compiled(**({"rates": DECAY} | keys))
    assert caught.value.key[-len(key) :] == key


@pytest.mark.parametrize("mesh", [None, Mesh("radau", 2, 2)])
def test_the_interpreter_agrees_with_native_code(mesh, monkeypatch):
    def found():
        keys = {"doses": [{"state": "y", "amount": 2, "time": "c"}], "steady_state": {"c": 1}, "mesh": mesh}
        evaluator = compiled({"y": "c - k*y^1.5", "z": "y - z*exp(-t/9)"}, {"y": 1, "z": 0}, **keys)
        return evaluator.slopes(np.vstack([rows_at([1, 7], 0.7, 1.37), rows_at([9], 1.5, 4.2)]), (0, 1, 2))

    native = found()
    monkeypatch.setenv("TDOPT_NATIVE", "0")
    for ours, reference in zip(native, found(), strict=True):
        assert np.isfinite(reference).all()
        np.testing.assert_allclose(ours, reference, rtol=1e-11, atol=1e-13)
