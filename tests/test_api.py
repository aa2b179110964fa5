from concurrent.futures import ThreadPoolExecutor

import pytest

import tdopt
from tdopt.solving.profiles import configured, load_profile


@pytest.fixture(scope="module")
def problem(pytestconfig):
    return tdopt.load(pytestconfig.rootpath / "models" / "sigmoid_bayesian.yaml")


@pytest.mark.parametrize("name", tdopt.__all__)
def test_every_public_name_is_there_and_documented(name):
    assert getattr(tdopt, name).__name__ == name and getattr(tdopt, name).__doc__


def test_arguments_outrank_the_profile_and_none_leaves_it():
    _, settings = configured(load_profile("paper"), method=None, tolerance=1e-3, starts=4)
    assert (settings.method, settings.starts) == ("2-adapt-md", 4)
    assert (settings.tolerance, settings.absolute_tolerance) == (1e-3, None)


def test_threads_give_the_serial_result_and_progress_sees_each_step(problem):
    steps = []
    with ThreadPoolExecutor(3) as executor:
        shared = tdopt.solve(problem, proof=False, executor=executor, progress=steps.append)
    serial = tdopt.solve(problem, proof=False)
    assert (shared.value, shared.design, shared.fits) == (serial.value, serial.design, serial.fits)
    assert steps and tuple(steps) == shared.history


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"tolerence": 1e-3}, "Did you mean 'tolerance'"),
        ({"solvers": "glpk"}, "must be a mapping"),
        ({"profile": 3}, "by its name or its file"),
        ({"executor": 4}, "concurrent.futures executor"),
        ({"progress": True}, "must be a function"),
    ],
)
def test_a_wrong_argument_is_named(problem, arguments, cause):
    with pytest.raises(tdopt.InputError, match=cause):
        tdopt.solve(problem, **arguments)


def test_a_path_in_place_of_a_problem_gets_a_hint():
    with pytest.raises(tdopt.InputError, match=r"tdopt\.load\(path\)"):
        tdopt.solve("problem.yaml")
