"""The public builders, solved as a user would: with a Pyomo solver of their own."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import tdopt
from tests.methods.problems import OPTIMA, pair, polynomial, shipped

PARABOLA = pair({"x": (-1, 1)}, "x^2", *polynomial(1))
CUTS = [{"a0": 0, "a1": 0}, {"a0": 1, "a1": 0}]


def solved(model, solver="scip_direct"):
    options = (
        {"display/verblevel": 0, "limits/gap": 1e-6, "limits/time": 120, "numerics/feastol": 1e-8}
        if solver != "highs"
        else {}
    )
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model, options=options))
    return model


def test_the_weights_balance_the_cuts():
    model = solved(tdopt.weights_model(PARABOLA, {"x": [0, 0.5, 1]}, CUTS), "highs")
    assert [pyo.value(each) for each in (model.value, *model.weights.values())] == approx([0.5, 0.5, 0, 0.5])


@pytest.mark.parametrize(("regulariser", "level"), [(0, 0.5), (0.5, 0.6)])
def test_the_regulariser_is_added_to_every_weight(regulariser, level):
    design = tdopt.Design({"x": [-1, 0, 1]}, [1, 2, 1])
    model = solved(tdopt.fit_model(PARABOLA, design, regulariser=regulariser), "highs")
    assert pyo.value(model.parameters["a0"]) == approx(level, abs=1e-6)
    assert pyo.value(model.value) == approx(level * (1 - level) * (1 + 3 * regulariser))


def test_the_point_keeps_to_levels_and_constraints():
    factors = {"x": (0, 3), "z": {"levels": [1, 2, 5]}}
    model = solved(
        tdopt.point_model(pair(factors, "x*z", "a", {"a": (0, 1)}, constraints=["x + z <= 4.5"]), {"a": 1})
    )
    assert [pyo.value(each) for each in (model.factors["x"], model.factors["z"], model.value)] == approx(
        [2.5, 2, 16]
    )


def test_the_fits_of_a_result_bound_the_optimum_and_keep_its_weights():
    problem = shipped("michaelis_menten")
    result = tdopt.solve(problem, proof=False)
    model = solved(tdopt.quadratic_weights_model(problem, result.design, result.fits), "highs")
    assert [each.value for each in model.weights.values()] == approx(result.design.weights, abs=1e-5)
    assert pyo.value(tdopt.point_model(problem, result.fits).value) <= OPTIMA["michaelis_menten"] * (1 + 1e-5)


def test_the_full_model_moves_the_points():
    model = tdopt.full_model(PARABOLA, tdopt.Design({"x": [0.3, 0.6]}), CUTS)
    # SCIP finds the optimum in a few nodes, and would take long to prove it.
    pyo.SolverFactory("scip_direct").solve(model, options={"display/verblevel": 0, "limits/nodes": 200})
    assert pyo.value(model.value) == approx(0.5, rel=1e-5)
    assert sorted(abs(pyo.value(each.factors["x"])) for each in model.points.values()) == approx(
        [0, 1], abs=5e-3
    )


def test_bad_arguments_are_named():
    with pytest.raises(tdopt.InputError, match="the parameter 'a1' of model 'rival' needs a value"):
        tdopt.point_model(PARABOLA, {"a0": 1})
    with pytest.raises(tdopt.InputError, match="a list with at least one set"):
        tdopt.weights_model(PARABOLA, {"x": [0]}, [])
    with pytest.raises(tdopt.InputError, match="needs optima"):
        tdopt.point_model(shipped("maximin_two_rivals"), dict.fromkeys("abcd", 0))
