import io

import pyomo.environ as pyo
import pytest

from tdopt import InputError, Model, Problem, PyomoModel
from tests.pyomo_models import BatchReactor, rooney_biegler, stirred_tank

LINE = Model("a*hour", {"a": (0, 9)})


def printed(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def test_the_users_model_is_never_changed():
    original = stirred_tank().get_labeled_model()
    before = printed(original)
    model = PyomoModel(original, {"k1": (0.1, 2)})
    assert printed(original) == before
    assert not model.block.obj.active
    assert model.bounds == {"k1": (0.1, 2)}
    assert model.values == pytest.approx({"k1": 5 / 6, "k2": 5 / 3, "k3": 1 / 6000})


def test_an_experiment_serves_as_it_is_and_brings_its_noise():
    problem = Problem({"hour": (0, 9)}, {"own": rooney_biegler(sd=0.3), "line": LINE})
    assert problem.models["own"].values == {"asymptote": 15, "rate_constant": 0.5}
    assert problem.noise.sd == {"y": 0.3}


def test_a_number_in_the_label_is_the_parameters_value():
    m = rooney_biegler().get_labeled_model()
    m.unknown_parameters[m.asymptote] = 20
    assert PyomoModel(m).values["asymptote"] == 20


def test_a_rival_is_asked_for_its_bounds():
    with pytest.raises(InputError, match="bounds of 'asymptote', 'rate_constant' are missing"):
        Problem({"hour": (0, 9)}, {"line": Model("hour"), "own": rooney_biegler()})


def test_inequalities_are_not_ignored_silently():
    m = rooney_biegler().get_labeled_model()
    m.cap = pyo.Constraint(expr=m.y <= 10)
    with pytest.warns(UserWarning, match="ignores the inequalities 'cap'"):
        PyomoModel(m)


@pytest.mark.parametrize(
    ("factor", "options", "message"),
    [
        ("tff", {}, "no input for the factor 'tff'. Did you mean 'tf'"),
        ("t", {}, "'t' as a ContinuousSet"),
        ("x", {"inputs": {"x": "k1"}}, "for both 'k1' and the factor 'x'"),
        ("x", {"inputs": {"x": "A"}}, "'A' is indexed"),
        ("tf", {"outputs": ["AA"]}, "no output 'AA'. Did you mean 'A'"),
        ("tf", {"outputs": ["a"]}, "must be a Var or an Expression"),
        ("tf", {"parameters": {"constant": 1}}, "mutable=True"),
        ("tf", {"parameters": {"constants[1]": 1}}, "mutable=True"),
        ("tf", {"inputs": ["constants"]}, "mutable=True"),
    ],
)
def test_wrong_names(factor, options, message):
    m = BatchReactor(1).get_labeled_model()
    m.constant, m.constants = pyo.Param(initialize=1), pyo.Param([1, 2], initialize=1)
    with pytest.raises(InputError, match=message):
        Problem({factor: (0, 1)}, {"own": PyomoModel(m, **options), "other": Model({"A[1]": 0, "B[1]": 0})})
