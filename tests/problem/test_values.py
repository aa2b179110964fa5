import math

import numpy as np
import pytest
from pyomo.core import exp, value

from tdopt import limits
from tdopt.errors import InputError
from tdopt.formulas.rules import symbols
from tdopt.numerics.sobol import sobol
from tdopt.problem.constraints import Constraint
from tdopt.problem.design import Design
from tdopt.problem.mesh import Mesh
from tdopt.problem.models.algebraic import Model
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.models.parameters import Parameter, parameters_from
from tdopt.problem.models.prior import Prior
from tdopt.problem.noise import Noise, Square
from tdopt.problem.problem import Comparison, Problem
from tdopt.problem.space import Levels, Range, Space

CURVE = Model("a*x^2", {"a": 1})
LINE = Model("b*x", {"b": (0, 5)})


def problem(rival=LINE, **options):
    return Problem({"x": (0, 1)}, {"curve": CURVE, "line": rival}, **options)


@pytest.mark.parametrize("dimension", [1, 2, 16, 17])
def test_sobol_points_are_those_of_scipy(dimension):
    from scipy.stats import qmc

    assert np.array_equal(sobol(1000, dimension), qmc.Sobol(dimension, scramble=False).random(1024)[:1000])


def test_seeded_sobol_points_repeat_and_stay_stratified():
    points = sobol(64, 3, seed=1)
    assert np.array_equal(points, sobol(64, 3, seed=1))
    assert not np.array_equal(points, sobol(64, 3, seed=2))
    assert (np.arange(64) == np.sort((points * 64).astype(int), axis=0).T).all()


def test_factor_forms():
    space = Space({"a": [0, 1], "b": {"levels": [3, 1, 3]}, "c": {"range": [0, 2], "step": 0.5}})
    assert space.factors == {"a": Range(0, 1), "b": Levels([1, 3]), "c": Range(0, 2, 0.5)}
    assert not space.finite


def test_candidates_follow_the_order_of_the_factors():
    space = Space({"a": (0, 9), "b": (0, 9)}, candidates=[{"b": 1, "a": 2}, {"b": 3, "a": 4}])
    assert space.finite
    assert space.candidates.tolist() == [[2, 1], [4, 3]]


def test_a_constraint_is_text_or_a_function():
    assert Constraint("1 <= x <= 4", ("x",)).excesses({"x": 5.0}) == [-4, 1]
    scope = symbols(["x"])
    scope["x"].value = 5
    assert [value(excess) for excess in Constraint(lambda x: x >= 1, ("x",)).excesses(scope)] == [-4]


def test_parameter_forms():
    assert parameters_from({"a": 1, "b": (0, 2), "c": {"value": 1, "bounds": [0, 2]}}) == {
        "a": Parameter(1),
        "b": Parameter(None, (0, 2)),
        "c": Parameter(1, (0, 2)),
    }


def test_a_design_normalises_counts():
    assert list(Design({"x": [1, 2]}, [1, 3])) == [({"x": 1}, 0.25), ({"x": 2}, 0.75)]


def test_a_prior_drops_rows_without_weight():
    prior = Prior({"a": [1, 2, 3], "weight": [1, 0, 3]})
    assert (prior.values.tolist(), prior.weights.tolist()) == ([[1], [3]], [0.25, 0.75])


def test_sampled_priors_have_their_moments():
    prior = Prior.sample(
        {"a": {"normal": (5, 2)}, "b": {"lognormal": (3, 0.5)}, "c": {"uniform": (0, 4)}}, 1024
    )
    a, b, c = prior.values.T
    moments = [a.mean(), a.std(), np.median(b), np.log(b).std(), c.mean()]
    assert moments == pytest.approx([5, 2, 3, 0.5, 2], rel=0.01)


def test_meshes_default_their_points():
    assert (Mesh().points, Mesh("backward").points) == (3, 1)


def test_formulas_and_functions_agree():
    formulas = Model("u*x", {"k": 2}, define={"half": "k/2", "u": "exp(half)"})
    function = Model(lambda x, k: exp(k / 2) * x, {"k": 2})
    scope = {"x": 3.0, "k": 2.0}
    assert formulas.responses(scope) == function.responses(scope) == {"y": pytest.approx(3 * math.e)}


def test_an_ode_model_measures_its_states_by_default():
    model = ODEModel({"A": "-r"}, {"k": 2}, time="t", initial={"A": "k + 1"}, define={"r": "k*A"})
    assert model.response_names(Space({"t": (0, 1)})) == ("A",)
    assert model.initial({"k": 2.0, "t": 0.0}) == {"A": 3}
    assert model.rates({"k": 2.0, "t": 0.0, "A": 4.0}) == {"A": -8}


def test_the_first_model_is_the_default_reference():
    comparisons = Problem({"x": (0, 1)}, {"a": CURVE, "b": LINE, "c": LINE}).comparisons
    assert comparisons == (Comparison("a", "b", 0.5), Comparison("a", "c", 0.5))


@pytest.mark.parametrize(
    ("criterion", "noise", "expected"),
    [
        ("T", Noise(sd="mean/2"), 4),
        ("KL", Noise(sd=0.5), 0.08),
        ("KL", Noise(sd="mean"), math.log(2) + (0.04 + 0.04) / (2 * 0.16) - 0.5),
        ("KL", Noise("lognormal", sd=2), math.log(2) ** 2 / 8),
        ("KL", Noise("gamma", shape=3), 3 * (math.log(2) - 0.5)),
        ("KL", Noise("poisson"), 0.2 * math.log(0.5) + 0.2),
        ("KL", Noise("bernoulli"), 0.2 * math.log(0.5) + 0.8 * math.log(0.8 / 0.6)),
    ],
)
def test_distances_match_their_closed_forms(criterion, noise, expected):
    distance = sum(
        t.root**2 if isinstance(t, Square) else t.scale * (t.a * math.log(t.a / t.b) - t.a + t.b)
        for t in noise.terms(criterion, {}, {"y": 0.2}, {"y": 0.4})
    )
    assert distance == pytest.approx(expected)


DOUBLING = {"d0": "x + b", **{f"d{k + 1}": f"d{k} + d{k}" for k in range(60)}}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Range(1, 1), "equal bounds"),
        (lambda: Range(0, math.inf), "must be a finite number"),
        (lambda: Range(0, 1, 0), "step must be above 0"),
        (lambda: Levels([]), "at least one level"),
        (lambda: Space({}), "at least one factor"),
        (lambda: Space({name: Levels(range(200)) for name in "abc"}), "8,000,000 points, above the limit"),
        (
            lambda: Space({"x": Levels([1])}, candidates={"x": [1, 2]}),
            "row 2: x = 2 is not one of its levels",
        ),
        (lambda: Space({"x": (0, 1)}, [lambda x: x]), "constraint 1 must return an inequality"),
        (lambda: parameters_from({"a": {"value": 3, "bounds": [0, 1]}}), "outside its bounds"),
        (lambda: Design({"x": [1, 2]}, [1, -1]), "negative weight in row 2"),
        (lambda: Design({"x": [1, 2]}, [1]), "2 rows but 1 weights"),
        (lambda: Prior.sample({"a": {"gauss": (0, 1)}}), "unknown distribution 'gauss'"),
        (lambda: Model("a", {"a": 1}, prior={"aa": [1]}), "not a parameter. Did you mean 'a'"),
        (lambda: Mesh("backward", 10, 3), "one point in each element"),
        (lambda: Noise("gamma"), "needs a 'shape'"),
        (lambda: Noise("poisson", sd=1), "has no 'sd'"),
        (lambda: problem(noise=Noise("poisson")), "set criterion: KL"),
        (lambda: problem(noise=Noise(sd={"z": 1})), "'z', which is not a response"),
        (lambda: problem(comparisons=[("line", "curve")]), "its parameter 'b' needs a value"),
        (lambda: problem(comparisons=[("curve", "curve")]), "with itself"),
        (lambda: problem(comparisons=[("curve", "line")] * 2), "comparison 2 repeats"),
        (lambda: problem(Model("x", {"x": 1})), "which is a factor too"),
        (lambda: problem(Model("u", define={"u": "v", "v": "x"})), "uses 'v' before it is defined"),
        (lambda: problem(Model(lambda x: x if x > 0 else 0)), "tdopt.BlackBox"),
        (lambda: problem(Model("d60", {"b": 1}, define=DOUBLING)), "past the limit of 100,000 terms"),
        (
            lambda: Model("x", define={f"d{k}": 1 for k in range(limits.DEFINITIONS + 1)}),
            "more definitions than the limit",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()
