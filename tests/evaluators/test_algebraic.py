import pickle

import cloudpickle
import numpy as np
import pytest
from pyomo.core import ConcreteModel, Expr_if, Var, floor, value
from pyomo.core.expr import identify_variables

from tdopt import Model, Problem
from tdopt.evaluators.compile import compile_model


def compiled(response, free="abc"):
    parameters = {name: {"value": 2, "bounds": (1, 3)} for name in "abc"}
    problem = Problem({"x": (0, 5)}, {"other": Model("x"), "model": Model(response, parameters)})
    return compile_model(problem, "model", tuple(free))


def embedded(response, x, bounds=(1, 3)):
    block = ConcreteModel()
    block.theta = Var(list("abc"), bounds=bounds, initialize=2)
    return block, compiled(response).embed(block, {"x": x, **dict(block.theta.items())})["y"]


def test_slopes_follow_the_columns_asked_and_other_parameters_are_constants():
    values, slopes = compiled("a*x/(b + x) + c", free="ba").slopes(np.array([[1.0, 3.0, 8.0]]), (2, 0, 1))
    assert values.tolist() == [[4.0]]
    assert slopes.tolist() == [[[0.25, 1.5, -0.5]]]


def test_responses_come_in_the_problems_order():
    problem = Problem({"x": (0, 1)}, {"one": Model({"u": "x", "v": "x"}), "two": Model({"v": 7, "u": "x"})})
    assert compile_model(problem, "two", ()).values(np.array([[0.5]])).tolist() == [[0.5, 7.0]]


@pytest.mark.parametrize(
    ("response", "x", "expected"),
    [
        ("a + x^c", 0, [1, 0, 0]),
        ("a + (x/b)^c", 0, [1, 0, 0]),
        ("a + 1/(1 + (b/x)^c)", 0, [1, 0, 0]),
        ("a*x + 1/(1 + exp(800*a*x))", 3, [3, 0, 0]),
    ],
)
def test_slopes_take_their_limits(response, x, expected):
    values, slopes = compiled(response).slopes(np.array([[x, 1, 2, 0.5]]), (1, 2, 3))
    assert np.isfinite(values).all()
    assert slopes.ravel().tolist() == expected


def test_failures_are_values_and_not_exceptions():
    assert np.isnan(compiled("x + (a - 10)^0.5", free="").values(np.ones((1, 1)))).all()
    assert np.isinf(compiled("a/x").values(np.array([[0.0, 1, 1, 1]]))).all()


@pytest.mark.parametrize(
    ("response", "linear"),
    [
        ("a + b*x - c*sin(x)/(1 + x)", "abc"),
        ("a*x/(b + x) + c", "ac"),
        ("a*(b + c*x)", "bc"),
        ("a*a + b^1 + x^c", "b"),
        ("abs(a) + b", "bc"),
        (lambda x, a, b, c: floor(a) + b * floor(x) + c, "bc"),
        (lambda x, a, b, c: Expr_if(x <= a, b, c * x), "bc"),
    ],
)
def test_linear_parameters_are_jointly_affine(response, linear):
    assert compiled(response).linear.tolist() == [name in linear for name in "abc"]


@pytest.mark.parametrize(
    ("response", "pole"),
    [("a/(x - 1)", True), ("(x - 1)^-3", True), ("tan(x)", True), ("(x - 1)^3/b", False)],
)
def test_a_denominator_changes_sign_at_a_pole(response, pole):
    left, right = compiled(response).denominators(np.array([[0.5, 1, 1, 1], [2, 1, 1, 1]]))
    assert (left * right < 0).any() == pole


@pytest.mark.parametrize("term", ["x^c", "(x/b)^c", "1/(1 + (b/x)^c)", "exp(c*log(x))", "x*log(b)"])
def test_embedding_folds_what_a_zero_factor_makes_constant(term):
    _, response = embedded(f"a + {term}", 0.0)
    assert value(response) == 2
    assert [variable.name for variable in identify_variables(response)] == ["theta[a]"]


def test_embedding_keeps_both_limits_if_an_exponent_may_change_sign():
    block, response = embedded("1/(1 + x^c)", 0.0, bounds=(-3, 3))
    assert value(response) == 1
    block.theta["c"] = -2
    assert value(response) == 0


def test_embedding_agrees_with_the_values():
    response = "a*abs(x - b)^c + sqrt(x)/tanh(b)"
    _, expression = embedded(response, np.float64(0.7))
    assert value(expression) == pytest.approx(compiled(response).values(np.array([[0.7, 2, 2, 2]]))[0, 0])


def test_a_python_function_survives_pickling():
    evaluator = pickle.loads(cloudpickle.dumps(compiled(lambda x, a: a * x, free="a")))
    assert evaluator.values(np.array([[2.0, 3.0]])).tolist() == [[6.0]]


def test_a_large_batch_agrees_with_small_ones_at_awkward_points():
    models = {
        "one": Model(
            {"u": "(x/b)^d + sqrt(x) + 1/(1 + exp(900*x)) + log(abs(x))", "v": "2"}, {"b": 2, "d": 1.5}
        )
    }
    evaluator = compile_model(
        Problem({"x": (-1, 1)}, models | {"other": Model({"u": "x", "v": "x"})}), "one", ("d",)
    )
    rows = np.column_stack([np.tile(np.linspace(-1, 1, 501), 4), np.repeat([-1, 0, 1.5, 2], 501)])
    in_pieces = np.concatenate([evaluator.values(piece) for piece in np.split(rows, 4)])
    np.testing.assert_allclose(evaluator.values(rows), in_pieces, rtol=1e-12)
