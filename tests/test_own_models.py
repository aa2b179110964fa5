"""Users' own models give the design that the same models give as formulas."""

import math

import numpy as np
import pytest

import tdopt
from tdopt import BlackBox, InputError, Levels, Model, Noise, ODEModel, Problem, PyomoModel
from tests.pyomo_models import STIRRED_TANK, BatchReactor, rooney_biegler, stirred_tank

MICHAELIS_MENTEN = 1.185445e-3


def assert_same_design(own, formulas, **options):
    found, expected = tdopt.solve(own, **options), tdopt.solve(formulas, proof=False)
    assert found.converged and expected.converged
    assert found.value == pytest.approx(expected.value, rel=1e-5)
    for mine, theirs in zip(found.design.arrays(own.space), expected.design.arrays(own.space), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=5e-3, atol=1e-3)
    return found


def test_rooney_biegler_as_the_reference():
    rival = Model("V*hour/(K + hour)", {"V": (1, 50), "K": (0.1, 20)})
    formulas = Model("15*(1 - exp(-0.5*hour))")
    factors = {"hour": (0, 10)}
    result = assert_same_design(
        Problem(factors, {"a": rooney_biegler(sd=0.5), "b": rival}),
        Problem(factors, {"a": formulas, "b": rival}, noise=Noise(sd=0.5)),
    )
    assert result.proof.efficiency > 0.9999


def test_rooney_biegler_as_the_rival():
    bounds = {"asymptote": (1, 50), "rate_constant": (0.01, 5)}
    rivals = PyomoModel(rooney_biegler(), bounds), Model("asymptote*(1 - exp(-rate_constant*hour))", bounds)
    problems = [Problem({"hour": (0, 10)}, {"a": Model("20*hour/(2 + hour)"), "b": b}) for b in rivals]
    assert_same_design(*problems, proof=False)


@pytest.mark.parametrize("solvers", [{}, {"fit": "ipopt"}, {"point": "ipopt"}], ids=str)
def test_the_stirred_tank_in_both_roles(solvers):
    bounds = {"k1": (0.1, 5), "k2": (0.1, 5), "k3": 2e-4}
    own = {"a": stirred_tank(), "b": PyomoModel(stirred_tank(), bounds)}
    formulas = {"a": Model(**STIRRED_TANK), "b": Model(**STIRRED_TANK | {"parameters": bounds})}
    factors = {"sv": (0.2, 3), "caf": (1000, 10000)}
    assert_same_design(Problem(factors, own), Problem(factors, formulas), solvers=solvers, proof=False)


@pytest.mark.parametrize("elements", [None, 6])
def test_a_batch_reactor_in_pyomo_dae(elements):
    def formulas(order, parameters):
        rates = {"A": f"-k1*A^{order}", "B": f"k1*A^{order} - k2*B"}
        measured = {"A[1]": "A", "B[1]": "B"}
        return ODEModel(rates, parameters, time="tf", initial={"A": 1, "B": 0}, responses=measured)

    bounds, factors = {"k1": (0.1, 2), "k2": (0.05, 1)}, {"tf": (0, 10)}
    own = {"a": BatchReactor(2, elements), "b": PyomoModel(BatchReactor(1, elements), bounds)}
    same = {"a": formulas(2, {"k1": 0.7, "k2": 0.2}), "b": formulas(1, bounds)}
    noise = Noise(sd={"A[1]": 0.02, "B[1]": 0.01})
    result = assert_same_design(Problem(factors, own), Problem(factors, same, noise=noise))
    assert bool(result.meshes) == (elements is None)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_black_box_that_sometimes_fails(vectorized):
    asked = []

    def plain(x, V, K):
        asked.append(np.size(x))
        if np.any(V > 3.5):
            raise RuntimeError("the simulator diverged")
        return V * x / (K + x)

    models = {
        "modified": BlackBox(lambda x: x / (1 + x) + 0.1 * x, vectorized=vectorized),
        "plain": BlackBox(plain, {"V": (1e-3, 5), "K": (1e-3, 5)}, responses="y", vectorized=vectorized),
    }
    result = tdopt.solve(Problem({"x": (1e-3, 5)}, models))
    assert result.converged and result.proof is None
    assert result.value == pytest.approx(MICHAELIS_MENTEN, rel=1e-5)
    counts = result.model_calls["plain"]
    assert 0 < counts["failures"] < counts["calls"] <= sum(asked)


def test_a_black_box_that_always_fails_says_why():
    def broken(x, a):
        raise OSError("no simulator")

    models = {"a": Model("x^2"), "b": BlackBox(broken, {"a": (0, 1)}, responses="y")}
    with pytest.raises(InputError, match="OSError: no simulator"):
        tdopt.solve(Problem({"x": Levels([0, 1, 2])}, models))


@pytest.mark.parametrize(
    "function",
    [lambda x: math.exp(x), lambda x: x if x > 1 else 0, lambda x: np.interp(x, [0, 1], [0, 2])],
    ids=["math", "if", "numpy"],
)
def test_a_function_that_cannot_be_traced_is_pointed_to_black_box(function):
    with pytest.raises(InputError, match=r"tdopt\.BlackBox\(function, parameters\)"):
        Problem({"x": (0, 2)}, {"a": Model(function), "b": Model("x")})
