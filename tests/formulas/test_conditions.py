"""min, max, erf, if, named levels and parameters by level."""

import math

import casadi
import numpy as np
import pytest
from pyomo.core import value
from pytest import approx

import tdopt
from tdopt.errors import InputError
from tdopt.formulas.formula import Formula, parse_relation
from tdopt.formulas.levels import level_numbers
from tdopt.formulas.rules import Rule, symbols
from tdopt.symbolic.casadi_ops import algebra
from tdopt.symbolic.substitute import Substitution
from tdopt.symbolic.translate import NUMBERS, Translator

MEANINGS = {
    "min(x, 1, y)": lambda x, y: min(x, 1, y),
    "max(0,2*x - y)": lambda x, y: max(0, 2 * x - y),
    "erf(x - y)": lambda x, y: math.erf(x - y),
    "if(x < y, 1, 2)": lambda x, y: 1 if x < y else 2,
    "if(x ≥ y, x, -y)": lambda x, y: x if x >= y else -y,
    "if(x == y, 1, 2) + if(x != 1, 4, 8)": lambda x, y: (1 if x == y else 2) + (4 if x != 1 else 8),
    "if(0 < x <= y, 1, 2)": lambda x, y: 1 if 0 < x <= y else 2,
    "if(x > 0 or y > 0 and not x < -1, 1, 2)": lambda x, y: 1 if x > 0 or (y > 0 and not x < -1) else 2,
    "if(not ((x > 0) or y > 1) and (x + 1)*2 > y, 1, 2)": (
        lambda x, y: 1 if not (x > 0 or y > 1) and (x + 1) * 2 > y else 2
    ),
    "if((if(x < 0, 3, 0) + y) > 2, x, y)": lambda x, y: x if (3 if x < 0 else 0) + y > 2 else y,
}


@pytest.mark.parametrize("text", MEANINGS)
def test_a_formula_means_the_same_on_numbers_arrays_casadi_and_pyomo(text):
    x, y = (grid.ravel() for grid in np.meshgrid([-2.0, -0.5, 0.0, 1.0, 2.0], [-1.0, 0.0, 1.0, 2.0]))
    expected = approx([MEANINGS[text](*pair) for pair in zip(x, y, strict=True)])
    formula, scope, z = Formula(text), symbols("xy"), casadi.SX.sym("z", 2)
    traced = formula.evaluate(scope)
    assert [formula.evaluate({"x": a, "y": b}) for a, b in zip(x, y, strict=True)] == expected
    assert formula.evaluate({"x": x, "y": y}) == expected
    assert Translator(NUMBERS, [(scope["x"], x), (scope["y"], y)])(traced) == expected
    function = casadi.Function(
        "f", [z], [Translator(algebra(), [(scope["x"], z[0]), (scope["y"], z[1])])(traced)]
    )
    assert function(np.array([x, y])).full().ravel() == expected
    other, values = symbols("x")["x"], []
    for a, b in zip(x, y, strict=True):
        other.value = a
        values.append(value(Substitution([(scope["x"], other), (scope["y"], b)])(traced)))
    assert values == expected


def test_a_minimum_of_something_undefined_is_undefined():
    scope, z = symbols("x"), casadi.SX.sym("z")
    traced = Formula("min(log(x), 1) + 0*max(1, log(x))").evaluate(scope)
    assert np.isnan(float(casadi.Function("f", [z], [Translator(algebra(), [(scope["x"], z)])(traced)])(-1)))


def test_a_branch_that_is_not_taken_may_fail():
    formula, x = Formula("if(k == 0, x, x/k)"), symbols("x")["x"]
    assert formula.evaluate({"k": 0, "x": x}) is x
    with pytest.raises(InputError, match="divides by zero"):
        Formula("if(k < 1, x/k, x)").evaluate({"k": 0, "x": x})


def test_the_new_words_still_serve_as_names():
    scope = {"min": 1, "max": 2, "if": 3, "and": 4, "or": 5, "not": 6, "erf": 7}
    assert Formula("min + (max - min)*if/and - or + not^2 + erf").evaluate(scope) == 39.75
    assert Formula("if(not > or and min < max, max(min, max), 0)").evaluate(scope) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("if(x, 1, 2)", "needs a condition and two values"),
        ("if(x < 1, 2)", "needs a condition and two values"),
        ("if(x < 1, 2, 3, 4)", "needs a condition and two values"),
        ("if(x = 1, 2, 3)", "Write =="),
        ("if(x < 1 && x > 0, 2, 3)", "and, or and not"),
        ("2*(x < 1)", "belongs in if"),
        ("min(x)", "one argument"),
        ('2*"B"', "Quotes mark a named level"),
        ("if(" + "not " * 200 + "x < 1, 1, 2)", "nested past"),
        ("if(" + "x < 1 and " * 1500 + "x < 1, 1, 2)", "too many conditions"),
    ],
    ids=lambda part: part[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text).evaluate({"x": 0.0})


def test_a_constraint_is_split_outside_brackets_only():
    sides, equal = parse_relation('3 >= if(x < 1 or v == "a<b", x, 2)')
    assert [side.text for side in sides] == ['if(x < 1 or v == "a<b", x, 2)', "3"] and not equal
    assert parse_relation("a + b == 1").equal


LEVELS = {"variant": ("wild–type", "B"), "prep": (1.0, 2.5, 10.0)}


def test_a_named_level_is_tested_by_name():
    rule = Rule("""if(variant == "wild–type", 1, 2) + if('B' != variant, 10, 20)""")
    rule.check(["variant", *level_numbers(LEVELS)], "a factor")
    assert [rule({"variant": k, **level_numbers(LEVELS)}) for k in (0, 1)] == [11, 22]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2*variant", "as a number"),
        ("if(variant == B, 1, 0)", "in quotes"),
        ('if(variant == "b", 1, 0)', "its levels are"),
        ('if(prep == "1", 1, 0)', "no named levels"),
        ('if(varaint == "B", 1, 0)', "Did you mean 'variant'"),
    ],
)
def test_a_misused_level_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Rule(text).check(["variant", "prep", *level_numbers(LEVELS)], "a factor")


def test_a_parameter_by_level_becomes_one_for_each():
    entry = {"by": "prep", "value": {1: 3, "2.5": 4, "10.0": 5}, "bounds": (0, 9)}
    model = tdopt.Model("V*x", {"V": entry}).with_levels(LEVELS)
    assert model.values == {"V[1]": 3, "V[2.5]": 4, "V[10]": 5} and set(model.bounds) == set(model.values)
    assert [model.responses({"x": 2, "prep": p, **model.values})["y"] for p in LEVELS["prep"]] == [6, 8, 10]
    assert model.with_values({"V[1]": 7}).with_levels(LEVELS).values["V[1]"] == 7


def test_a_black_box_is_given_names_and_its_own_level_of_a_parameter():
    box = tdopt.BlackBox(lambda variant, V: V * len(variant), {"V": {"by": "variant", "bounds": (0, 9)}})
    assert box.with_levels(LEVELS).call({"variant": 0.0, "V[wild–type]": 2.0, "V[B]": 5.0}) == {"y": 18}


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"by": "x", "value": 1}, "not a factor with levels"),
        ({"by": "variant", "value": {"B": 1}}, "lacks the value"),
        ({"by": "variant", "value": {"B": 1, "C": 2}}, "not a level"),
        ({"by": "variant"}, "missing its value"),
    ],
)
def test_a_faulty_parameter_by_level_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        tdopt.Model("V*x", {"V": entry}).with_levels(LEVELS)


@pytest.mark.parametrize("line", ["responses: {y: max(x, a)}", "constraints: [min(x, 1) <= 3]"])
def test_a_comma_inside_braces_gets_the_advice_to_quote(tmp_path, line):
    (tmp_path / "p.yaml").write_text(f"factors: {{x: [0, 1]}}\n{line}\n")
    with pytest.raises(InputError, match=r"p.yaml:2: .*in quotes"):
        tdopt.load(tmp_path / "p.yaml")
