"""Enclosures hold the values of their formulas, whatever the box."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest
from pyomo.core import expr

from tdopt.formulas.operations import erf, pyomo_erf
from tdopt.formulas.rules import Rule, symbols
from tdopt.proofs.intervals.graph import Graph
from tdopt.proofs.intervals.squares import least_sum
from tdopt.proofs.intervals.structure import domain_conditions
from tdopt.proofs.intervals.tape import Tape
from tdopt.proofs.intervals.translation import GraphTranslator, deviance
from tdopt.symbolic.translate import FUNCTIONS, NUMBERS, Translator

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

#: a and b are scales, n is an exponent, and c has either sign.
RANGES = {"a": (0, 1e6), "b": (0, 1e3), "n": (0, 6), "c": (-30, 30)}
# SciPy's erf takes no extended precision.
EXACT = replace(NUMBERS, functions={**NUMBERS.functions, "erf": lambda z: erf(np.float64(z))})
FORMULAS = [
    "3*a/(1 + 3*a + sqrt(2*b))^2",
    "0.02^n/(a^n + 0.02^n)",
    "a^n/(b^n + a^n)",
    "c + 5/(1 + (2/a)^n)^b",
    "b*7/(a*(1 + 3/b) + 7)",
    "a/(a - b)*(exp(-0.1*b) - exp(-0.1*a))",
    "(exp(-2*n) - exp(-2*b))/(n - b) + (1 - exp(-c))/c",
    "c*(1 - exp(-(2/a)^n)) + (3*exp(-b) - 3)",
    "(c - 1)/sqrt(a) - exp(-b)/sqrt(a)*(c - n)",
    "exp(-((2 - c)/a)^2) + 1/cosh(c*b)^2",
    "(n*(3 - c))^n",
    "(c - 1)^3 - c^2*n + 1/(c + 2)^3 + 1/c^2",
    "0^n + b*0^(2*n) + a^0",
    "log(1 + 4/a)*b - log10(a*b)",
    "min(c, n, 2) * max(a, b)",
    "if(c > 1 and n <= 2, sqrt(c - 1), a) + if(a == 0, 1, b/a) + if(a < b, c, n)",
    "exp(-n*2)*cos(a*2 + c)/(-1 - b)",
    "1/(1 + (a/b - 1)*(1 + n)/(1 + n*exp(c)))",
]


@pytest.fixture(autouse=True)
def extended_precision():
    """The values here need all digits of a long double, and Xpress sets the processor to fewer."""
    if np.longdouble(1) + np.finfo(np.longdouble).eps == 1:
        ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))  # -1 is the C library's FE_DFL_ENV


def random_formula(rng, depth):
    if not depth:
        return rng.choice([*RANGES, *RANGES, "2", "0.3"])
    shape = rng.choice(
        [
            *(
                "({} + {})",
                "({} - {})",
                "({} * {})",
                "({} / {})",
                "({} * {})",
                "({} / (1 + {}))",
                "({})^({})",
            ),
            *("exp(-{})", "log({})", "sqrt({})", "({})^2", "({})^-3", "abs({})", "tanh({})", "min({}, {})"),
        ]
    )
    return shape.format(*(random_formula(rng, rng.integers(max(depth - 2, 0), depth)) for _ in range(2)))


def boxes(rng, count):
    """Boxes from a point to many decades wide, some on the faces at 0, and a point in each."""
    low, high = np.array(list(RANGES.values()), dtype=float).T[..., None]
    shape = (len(RANGES), count)
    inside = high * np.where([[1], [1], [0], [0]], 10 ** rng.uniform(-9, 0, shape), rng.random(shape))
    inside *= np.where((low < 0) & (rng.random(shape) < 0.5), -1, 1)
    inside = np.where(rng.random(shape) < 0.1, np.round(inside), inside)
    reach = 10 ** rng.uniform(-6, 1.5, count) * rng.random((2, *shape)) * (rng.random((2, *shape)) < 0.8)
    ends = inside - abs(inside) * -np.expm1(-reach[0]), inside + abs(inside) * np.expm1(reach[1])
    wide = rng.random((2, *shape)) < 0.05
    return np.where(wide[0], low, ends[0]), np.where(wide[1], high, ends[1]).clip(max=high), inside


def assert_encloses(tape, low, high, inside, values):
    found = tape(low, high)
    logarithmic = tape.logarithmic[:, None] & (low > 0)
    start, end, here = (np.where(logarithmic, np.log(x), x) for x in np.longdouble([low, high, inside]))
    epsilon = np.nan_to_num((2 * here - start - end) / (end - start))
    line = found.centre[0] + (found.slopes[:, 0] * epsilon).sum(axis=0)
    within = (found.low[0] <= values) & (values <= found.high[0]) & (abs(values - line) <= found.error[0])
    wrong = np.isfinite(values) & ~(within & (found.high[1:] >= 0).all(axis=0))
    assert not wrong.any(), (low.T[wrong][0], high.T[wrong][0], inside.T[wrong][0], values[wrong][0])
    return found


def check(formula, seed, count=1500):
    leaves, graph = symbols(RANGES), Graph()
    expression, variables = Rule(formula)(leaves), [graph.variable(*ends) for ends in RANGES.values()]
    node = GraphTranslator(leaves.values(), variables)(expression)
    low, high, inside = boxes(np.random.default_rng(seed), count)
    plain, extended = (
        Translator(EXACT, zip(leaves.values(), points, strict=True))(expression) + np.zeros(count)
        for points in (inside, np.longdouble(inside))
    )
    # Values that hang on rounding or underflow are not the formula's own.
    values = np.where(abs(plain - extended) <= 1e-9 * abs(extended), extended, np.nan)
    values[(abs(values) < 1e-200) & (values != 0)] = np.nan
    tape = Tape(graph, [node, *domain_conditions([node])], variables)
    return assert_encloses(tape, low, high, inside, values), values


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_enclosure_holds_the_values_and_is_tight_on_small_boxes(formula):
    found, values = check(formula, seed=1)
    assert (found.error[0] <= 1e-6 * abs(values))[np.isfinite(values)].mean() > 0.1


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_is_enclosed(name):
    function = {"abs": abs, "erf": pyomo_erf}.get(name) or getattr(expr, name)
    assert np.isfinite(check(lambda c, n: function(c / 7 + n - 1), seed=1)[1]).any()


@pytest.mark.parametrize("seed", range(40))
def test_enclosures_hold_the_values_of_random_formulas(seed):
    check(f"c*0.5 + {random_formula(np.random.default_rng(seed), 3)}", seed, count=500)


def test_the_root_of_a_divergence_is_enclosed_down_to_means_of_zero():
    graph = Graph()
    variables = [graph.variable(*ends) for ends in RANGES.values()]
    low, high, inside = boxes(np.random.default_rng(2), 3000)
    a, b = np.longdouble(inside[:2])
    values = np.sign(b - a) * np.sqrt(np.where(a > 0, a * np.log(a / b) - a, 0) + b)
    assert_encloses(Tape(graph, [deviance(*variables[:2])], variables), low, high, inside, values)


def test_what_follows_for_a_sum_of_squares_holds_at_every_point_of_the_box():
    rng, count = np.random.default_rng(3), 4000
    slopes = rng.normal(size=(3, 5, count)) * 10 ** rng.uniform(-3, 5, (3, 1, count))
    slopes[2] += slopes[1] * (rng.random(count) < 0.3)
    error = rng.random((5, count)) * 10 ** rng.uniform(-6, 1, count)
    z, residuals = rng.uniform(-2, 2, (3, count)).clip(-1, 1), rng.uniform(-0.6, 0.6, (5, count))
    centre = residuals - np.einsum("jib,jb->ib", slopes, z) - error * rng.choice([-1, 0, 1], error.shape)
    found = least_sum(centre, slopes, error, residuals - rng.random(error.shape), residuals + 1)
    sums = (residuals**2).sum(axis=0)
    assert (found.bound <= sums).all() and np.median(found.bound / sums) > 0.2
    for (low, high), true in ((found.residuals, residuals), (found.steps, z)):
        assert ((low <= true) & (true <= high))[:, sums <= 1].all()
