"""Profiles in the suffix ``var_input``."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from tdopt import InputError, Model, Problem, PyomoModel
from tdopt.evaluators.compile import compile_model


def decay(profile, times=(0, 1)):
    """A' = -k u A, with u from the profile."""
    m = pyo.ConcreteModel()
    m.s = ContinuousSet(initialize=times)
    m.k, m.u, m.A = pyo.Var(initialize=1), pyo.Var(m.s, initialize=7), pyo.Var(m.s)
    m.dA = DerivativeVar(m.A)
    m.rate = pyo.Constraint(m.s, rule=lambda m, s: m.dA[s] == -m.k * m.u[s] * m.A[s])
    m.A[0].fix(1)
    m.var_input = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.var_input[m.u] = profile
    return m


def discretised(m):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=4)
    return m


def end_of(m):
    models = {"own": PyomoModel(m, outputs={"y": m.A[1]}), "line": Model({"y": "a*k"}, {"a": (0, 1)})}
    return compile_model(Problem({"k": (0, 2)}, models), "own", ()).values(np.array([[0.5]]))[0, 0]


@pytest.mark.parametrize("has_mesh", [False, True])
def test_the_input_follows_its_profile(has_mesh):
    profile = {0: 1.0, 0.3: 2.5}
    m = discretised(decay(profile, (0, 0.3, 1))) if has_mesh else decay(profile)
    assert end_of(m) == pytest.approx(math.exp(-0.5 * (0.3 + 0.7 * 2.5)), rel=1e-7)
    assert not any(each.fixed for each in m.u.values())


def test_a_profile_that_the_model_overrules_gets_a_warning():
    fixed, tied = discretised(decay({0: 1.0})), decay({0: 1.0})
    fixed.u.fix(2)
    tied.control = pyo.Constraint(tied.s, rule=lambda m, s: m.u[s] == 2)
    for m, reason in [(fixed, "the model fixes it"), (tied, "the equations 'control' set it")]:
        with pytest.warns(UserWarning, match=f"ignores the profile of 'u' in var_input: {reason}"):
            assert end_of(m) == pytest.approx(math.exp(-1), rel=1e-7)


@pytest.mark.parametrize(
    ("profile", "fault"),
    [
        ({0: 1, 0.3: 2}, "switches at 0.3, inside an element"),
        ({0.5: 1}, "must start at 0"),
        ({0: 1, 2: 3}, "no later than 1"),
        ({0: "high"}, "a value in the profile of 'u'"),
    ],
)
def test_a_profile_that_cannot_be_followed_is_refused(profile, fault):
    with pytest.raises(InputError, match=fault):
        end_of(discretised(decay(profile)))
