import math
import warnings

import cloudpickle
import numpy as np
import pytest

from tdopt import BlackBox, InputError, Model, Problem
from tdopt.evaluators import black_box
from tdopt.evaluators.compile import compile_model


def compiled(function, bounds=(0.1, 2), factor=(0, 4), precision=1e-10, **options):
    box = BlackBox(function, {"k": bounds, "c": 3}, responses=["y"], precision=precision, **options)
    return compile_model(Problem({"x": factor, "z": (0, 1)}, {"a": Model("x"), "box": box}), "box", ("k",))


def rows(*pairs):
    return np.array([(x, 0, k) for x, k in pairs], dtype=float)


def test_each_distinct_call_is_made_once():
    evaluator = compiled(lambda x, k, c: c * x + k)
    assert evaluator.values(np.array([[1, 0, 2], [1, 0.5, 2], [2, 0, 1.0]])).tolist() == [[5], [5], [7]]
    evaluator.slopes(rows((1, 2)), (1, 2))
    assert evaluator.calls == 3
    assert cloudpickle.loads(cloudpickle.dumps(evaluator)).values(rows((1, 1))).tolist() == [[4]]


def test_the_cache_forgets_only_what_is_not_asked_for(monkeypatch):
    monkeypatch.setattr(black_box, "_CACHED_NUMBERS", 1000)
    evaluator = compiled(lambda x, k: x * k)
    for x in range(100):
        evaluator.values(rows((x, 1), (1, 2)))
    assert evaluator.calls == 101
    evaluator.values(rows((0, 1)))
    assert evaluator.calls == 102


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("vectorized", "error"), [(False, 1e-4), (True, 1e-5)])
def test_slopes_stay_within_the_bounds_in_any_units(unit, vectorized, error):
    def decay(x, k):
        assert np.all((x >= 0) & (x <= 4 * unit) & (k >= 0.1 / unit) & (k <= 2 / unit))
        return np.exp(-k * x)

    evaluator = compiled(decay, (0.1 / unit, 2 / unit), (0, 4 * unit), vectorized=vectorized)
    x, k = np.array([0, 1, 4.0]), np.array([0.1, 1, 2])
    _, slopes = evaluator.slopes(rows(*zip(x * unit, k / unit, strict=True)), (0, 2))
    expected = -np.exp(-k * x)[:, None] * np.column_stack([k / unit, x * unit])
    np.testing.assert_allclose(slopes[:, 0], expected, rtol=error * 2)
    assert evaluator.failures == 0


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError: division by zero (at x = 1, k = 2)"),
        (lambda: math.inf, "not a finite real number"),
        (lambda: np.log(-1.0), "not a finite real number"),
        (lambda: (-1) ** 0.5, "not a finite real number"),
        (lambda: warnings.warn("stiff", stacklevel=1), "not a finite real number"),
        (lambda: np.ones(3), "3 numbers for 'y'"),
        (lambda: {"w": 1}, "'w' in place of 'y'"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_failures_are_survived_and_counted(failure, cause):
    evaluator = compiled(lambda x, k: failure() if k > 1 else k * x)
    values, slopes = evaluator.slopes(rows((3, 1), (1, 2)), (2,))
    assert values[0, 0] == 3 and not np.isfinite(values[1, 0])
    assert slopes[0, 0, 0] == pytest.approx(3)  # from the side that works
    assert (evaluator.calls, evaluator.failures) == (4, 2)
    evaluator.values(rows((1, 1.5), (1, 2 - 1e-9)))
    assert cause in evaluator.last_failure


def test_one_failing_row_does_not_spoil_an_array():
    def picky(x, k):
        if (x == 2).any():
            raise RuntimeError("no")
        return k * x

    evaluator = compiled(picky, vectorized=True)
    np.testing.assert_equal(evaluator.values(rows(*((x, 1) for x in range(5))))[:, 0], [0, 1, np.nan, 3, 4])
    assert (evaluator.calls, evaluator.failures) == (5, 1)


@pytest.mark.parametrize(
    ("function", "precision"),
    [
        (lambda x: x * x, 1e-10),
        (lambda x: float(x > 2), 1e-10),
        (lambda x, k: float(f"{x * k:.5e}"), 1e-6),
        (lambda x, k: np.float32(x * k), 1e-7),
    ],
)
def test_rounded_answers_are_noticed(function, precision):
    assert compiled(function, precision=None).precision == pytest.approx(precision, rel=1e-9, abs=0)


def test_ctrl_c_comes_through():
    def interrupted(x):
        raise KeyboardInterrupt

    filters = list(warnings.filters)
    with pytest.raises(KeyboardInterrupt):
        compiled(interrupted).values(rows((1, 1)))
    assert warnings.filters == filters


def test_a_black_box_has_no_equations():
    with pytest.raises(InputError, match="'box' is a black box"):
        compiled(lambda x: x).embed(None, {})
