import casadi
import numpy as np
import pytest

from tdopt.symbolic.programs.interpreter import Interpreted
from tdopt.symbolic.programs.native import Native, runnable
from tdopt.symbolic.programs.program import Program
from tdopt.symbolic.programs.sparse_lu import Elimination, SparseLU
from tdopt.symbolic.translate import FUNCTIONS

either_way = pytest.mark.parametrize("way", [Native, Interpreted])


def outcome(way, program, given, width):
    found = np.full((len(given), width), np.nan)
    way(program)(0, len(given), [given, found])
    return found


@either_way
def test_each_lane_loops_as_often_as_it_needs(way):
    def collatz(x, count):
        following = casadi.if_else(casadi.floor(x / 2) == x / 2, x / 2, 3 * x + 1)
        return {"x": following, "count": count + 1, "going": following > 1}

    program = Program("given", "found")
    program.declare(x=1, count=1, going=1)
    program.load("given", "lane", "x")
    with program.until_not("going"):
        program.do(collatz)
    program.store("found", "lane", "count")
    found = outcome(way, program, np.array([[2.0, 3, 4, 5, 6, 7, 8, 9, 27, 10]]).T.copy(), 1)
    assert found[:, 0].tolist() == [1, 7, 2, 5, 8, 16, 3, 19, 111, 6]


@either_way
def test_a_line_beyond_a_table_is_skipped(way):
    program = Program("given", "found")
    program.declare(line=1)
    program.load("given", "lane", "line")
    program.store("found", "line", "lane")
    found = outcome(way, program, np.array([[-1], [np.nan], [0], [5], [1e300]]), 1)
    np.testing.assert_array_equal(found[:, 0], [2, np.nan, np.nan, np.nan, np.nan])


def test_native_functions_agree_with_the_interpreter_on_all_kinds_of_numbers():
    def everything(x, y):
        named = [getattr(casadi, "fabs" if name == "abs" else name)(x) for name in FUNCTIONS]
        logic = [x < y, x <= y, x == y, x != y, casadi.logic_and(x, y), casadi.logic_or(x, y)]
        others = [x**y, x**1.5, x**2, 1 / x, -x, 2 * x, x / y, casadi.fmin(x, y), casadi.fmax(x, y)]
        return {"z": casadi.vertcat(*named, *logic, *others, casadi.sign(x), casadi.if_else(x, y, 3))}

    program, width = Program("given", "found"), len(FUNCTIONS) + 17
    program.declare(x=1, y=1, z=width)
    program.load("given", "lane", "x", "y")
    program.do(everything)
    program.store("found", "lane", "z")
    random = np.random.default_rng(0)
    edges = [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.7, 709.8, -708, -745, -746, 1 + 1e-15]
    x = np.r_[
        edges, 10.0 ** random.uniform(-300, 300, 500), random.uniform(-700, 700, 500), random.random(500)
    ]
    given = np.c_[x, random.choice([0, 1, -2, 0.3, np.nan], len(x))]
    native, interpreted = (outcome(way, program, given, width) for way in (Native, Interpreted))
    np.testing.assert_allclose(native, interpreted, rtol=7e-16, atol=1e-323)


@either_way
def test_real_and_complex_systems_are_solved_together(way):
    random, size = np.random.default_rng(1), 12
    pattern = (random.random((size, size)) < 0.15) | np.eye(size, dtype=bool)
    parts = random.normal(size=(size, size, 3)) * pattern[..., None] + 5 * np.eye(size)[..., None]
    right = random.normal(size=(size, 3))
    program = Program("given", "found")
    matrix, solution = (
        SparseLU(program, Elimination(size, np.argwhere(pattern), np.inf), 3),
        program.new(size, 3),
    )
    program.load("given", "lane", matrix.at(*np.nonzero(pattern)), solution)
    matrix.factorise()
    matrix.solve(solution)
    program.store("found", "lane", solution)
    found = outcome(way, program, np.r_[parts[pattern].ravel(), right.ravel()][None], 3 * size).reshape(-1, 3)
    for mix in ([1, 0, 0], [0, 1, 1j]):
        np.testing.assert_allclose((parts @ mix) @ (found @ mix), right @ mix, atol=1e-13)


def test_a_hub_is_eliminated_last_so_that_nothing_fills_in():
    spokes = [(0, k) for k in range(1, 50)] + [(k, 0) for k in range(1, 50)]
    assert Elimination(50, spokes, most_updates=49).count == 50 + len(spokes)


def test_native_code_can_be_turned_off(monkeypatch):
    program = Program("found")
    program.store("found", "lane", "lane")
    monkeypatch.setenv("TDOPT_NATIVE", "0")
    assert isinstance(runnable(program), Interpreted)
    monkeypatch.delenv("TDOPT_NATIVE")
    assert isinstance(runnable(program), Native)
