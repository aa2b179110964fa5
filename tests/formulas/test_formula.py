import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core import value

from tdopt import limits
from tdopt.errors import InputError
from tdopt.formulas.formula import Formula, parse_relation
from tdopt.formulas.parser import FUNCTIONS
from tdopt.formulas.rules import symbols

SCOPE = {"x": 3.0, "y": 0.5}


def variables():
    scope = symbols(SCOPE)
    for name, variable in scope.items():
        variable.value = SCOPE[name]
    return scope


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x", 7),
        ("x - 1 - 1", 1),
        ("12/x/2", 2),
        ("-x^2", -9),
        ("(-x)**2", 9),
        ("2^-x", 0.125),
        ("2^x^2", 512),
        ("2^-x*8", 1),
        ("x*-y", -1.5),
        ("x - -+y", 3.5),
        ("1e-3 + .5 + 2. + 1E2", 102.501),
        ("cos(pi) + cos(π)", -2),
        ("2 × x − y", 5.5),
        ("2·x ÷ 4", 1.5),
        ("-x² + y⁻¹", -7),
        ("1.5×10⁻³", 0.0015),
        ("x\u00a0+\u200b\n\ty", 3.5),
    ],
)
def test_arithmetic_on_numbers_and_on_variables(text, expected):
    assert Formula(text).evaluate(SCOPE) == pytest.approx(expected)
    assert value(Formula(text).evaluate(variables())) == pytest.approx(expected)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in ("min", "max", "if")])
def test_functions(name):
    expected = getattr(math, {"ln": "log", "abs": "fabs"}.get(name, name))(0.5)
    assert Formula(f"{name}(y)").evaluate(SCOPE) == pytest.approx(expected)
    assert value(Formula(f"{name}(y)").evaluate(variables())) == pytest.approx(expected)


def test_any_identifier_is_a_name():
    formula = Formula("lambda*θ + I/E - exp*exp(k₁) + pi*θ")
    assert formula.names == ("lambda", "θ", "I", "E", "exp", "k₁", "pi")
    assert Formula("pi").evaluate({"pi": 2}) == 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [("x/0", math.inf), ("log(0)", -math.inf), ("(-8)^y", math.nan), ("10^(400*x)", math.inf)],
)
def test_numbers_never_raise(text, expected):
    result = Formula(text).evaluate(SCOPE)
    assert type(result) is float
    assert result == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "has an empty formula."),
        ("2x", "has the formula '2x', which lacks an operator before 'x'. Write '2*x'."),
        ("(x)(y)", "Write '(x)*(y)'."),
        ("0,5*x", "decimal comma in '0,5'. Write '0.5'."),
        ("1 000", "two numbers in a row"),
        ("Exp(x)", "unknown function 'Exp'. Did you mean 'exp'?"),
        ("x(1 + y)", "For a product, write 'x*(...)'."),
        ("exp x", "Write 'exp(x)'."),
        ("np.exp(x)", "by its bare name"),
        ("log(x, 2)", "takes one argument"),
        ("(x", "never closed"),
        ("x)", "closes nothing"),
        ("x +", "breaks off after '+'"),
        ("x * / y", "lacks a number or a name before '/'"),
        ("x²^3", "raises a power to a power"),
        ("y = x", "to the right of it"),
        ("√x", "(square root). Write sqrt(...)."),
        ("[x]", "round brackets"),
        ("1e999", "too large"),
        ("__import__('os')", "unknown function '__import__'"),
        ("x/0", "divides by zero"),
        ("xx", "unknown name 'xx'. Did you mean 'x'?"),
        pytest.param("x+" * limits.FORMULA_CHARACTERS, "above the limit of 20,000", id="long"),
        pytest.param("(" * 5000, "nested past the limit of 100", id="brackets"),
        pytest.param("x^" * 5000, "nested past the limit of 100", id="powers"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError) as caught:
        Formula(text).evaluate(variables())
    assert message in str(caught.value)


def test_long_and_deep_formulas_evaluate_and_pickle():
    formula = pickle.loads(pickle.dumps(Formula("+".join(["x"] * 9000))))
    assert formula.evaluate(SCOPE) == value(formula.evaluate(variables())) == 27000
    assert Formula("-" * 9001 + "x").evaluate(SCOPE) == -3
    assert Formula("abs(" * 100 + "x" + ")" * 100).evaluate(SCOPE) == 3


@pytest.mark.parametrize(
    ("text", "sides"),
    [
        ("x <= 2", ["x", "2"]),
        ("x ≥ y", ["y", "x"]),
        ("1 < x+y ≤ 2", ["1", "x+y", "2"]),
        ("2 >= x > 1", ["1", "x", "2"]),
    ],
)
def test_sides_rise(text, sides):
    assert [side.text for side in parse_relation(text).sides] == sides


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 < x == 1", "is an equation and an inequality"),
        ("x =< 1", "unknown relation '=<'"),
        ("x + 1", "compares nothing"),
        ("1 < x > 2", "points both ways"),
        ("x <=", "lacks one side"),
    ],
)
def test_refused_inequalities(text, message):
    with pytest.raises(InputError, match=message):
        parse_relation(text)


PIECES = st.sampled_from([*"xy012.e+-*/^(),<=² −θ", "**", "exp(", "log(", "1e308", "pi"])

WELL_FORMED = st.recursive(
    st.sampled_from(["x", "y", "0", "1", "0.5", "1e308", "1e-320", "(x - x)"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from([*"+-*/^", "^-"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["-", "exp", "ln", "sqrt", "abs", "asin", "tan"]), inner)
    ),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(WELL_FORMED | st.text(max_size=20) | st.lists(PIECES, max_size=12).map("".join))
def test_only_input_errors_escape(text):
    try:
        for formula in parse_relation(text).sides if "<" in text else [Formula(text)]:
            assert type(formula.evaluate(dict.fromkeys(formula.names, -1.5))) is float
            formula.evaluate(symbols(formula.names))
    except InputError as error:
        assert error.message.startswith(("has ", "is "))
