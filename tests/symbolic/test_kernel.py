import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi
import numpy as np
import pytest

from tdopt.symbolic.kernel import Kernel


@pytest.fixture(scope="module")
def kernel():
    x = casadi.SX.sym("x", 3)
    return Kernel(x, [x[0] * x[1], casadi.mtimes(x[:2], x.T), casadi.diag(x), casadi.SX(0, 1)])


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 100, 1100])
def test_outputs_keep_their_shapes_for_any_count_of_rows(kernel, count):
    rows = np.random.default_rng(count).random((count, 3))
    product, outer, sparse, empty = kernel(rows)
    np.testing.assert_array_equal(product, (rows[:, 0] * rows[:, 1])[:, None, None])
    np.testing.assert_array_equal(outer, rows[:, :2, None] * rows[:, None, :])
    np.testing.assert_array_equal(sparse, rows[:, :, None] * np.eye(3))
    assert empty.shape == (count, 0, 1)


def test_an_answer_outlives_the_next_call(kernel):
    first = kernel(np.full((8, 3), 2.0))[0]
    kernel(np.full((8, 3), 3.0))
    assert (first == 4).all()


def test_a_used_kernel_can_be_pickled(kernel):
    rows = np.arange(6.0).reshape(2, 3)
    expected = kernel(rows)[1]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kernel))(rows)[1], expected)


def test_threads_do_not_share_buffers(kernel):
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda k: kernel(np.full((3000, 3), float(k)))[0], range(100)))
    assert all((answer == k * k).all() for k, answer in enumerate(answers))


def test_a_kernel_gives_the_same_bits_once_it_is_compiled(monkeypatch):
    monkeypatch.setattr("tdopt.symbolic.kernel._LOADING", 0)
    x = casadi.SX.sym("x", 3)
    curve = x[0] * casadi.exp(-x[1] * x[2]) + casadi.log(x[0]) / (x[1] + x[2] ** x[0])
    kernel = Kernel(x, [curve, casadi.jacobian(curve, x)])
    rows = np.random.default_rng(0).normal(1, 1, (20_001, 3))
    interpreted = kernel(rows)
    assert kernel._native is not None
    for each in (kernel, pickle.loads(pickle.dumps(kernel))):
        for found, expected in zip(each(rows), interpreted, strict=True):
            np.testing.assert_array_equal(found, expected)
