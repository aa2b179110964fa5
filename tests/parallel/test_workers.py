import os
import signal
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import casadi
import pytest

from tdopt.errors import InputError, SolverError
from tdopt.parallel import workers as module
from tdopt.parallel.executors import executor_for, local_processes
from tdopt.parallel.workers import Workers

EXECUTORS = {
    "serial": executor_for,
    "threads": lambda: ThreadPoolExecutor(2),
    "jobs": lambda: executor_for(jobs=2),
    "fresh processes": lambda: local_processes(2, fork=False),
}


@pytest.fixture(scope="module", params=EXECUTORS)
def workers(request):
    with EXECUTORS[request.param]() as executor:
        yield Workers(executor)


class Inline:
    """An executor that runs each task at once, on a worker that can be made to forget."""

    _max_workers = 1

    def __init__(self):
        self.parcels = 0

    def submit(self, function, key, content, call):
        self.parcels += content is not None
        future = Future()
        future.set_result(function(key, content, call))
        return future


def test_lambdas_and_casadi_functions_travel(workers):
    x = casadi.SX.sym("x")
    shared = (casadi.Function("square", [x], [x * x]), lambda value: float(value) + 1)
    assert workers.map(lambda pair, item: pair[1](pair[0](item)), shared, range(7)) == [
        1,
        2,
        5,
        10,
        17,
        26,
        37,
    ]
    assert workers.count == (2 if workers.parallel else 1)


def test_the_first_items_error_is_raised_with_its_place(workers):
    def check(limit, item):
        if item > limit:
            raise InputError(f"{item} is too large.", place="a.yaml:3")

    with pytest.raises(InputError, match=r"^a\.yaml:3: 3 is too large"):
        workers.map(check, 2, range(9))


def test_the_shared_object_is_sent_once_and_again_to_a_restarted_worker():
    executor, shared = Inline(), [10]
    workers = Workers(executor)
    for parcels in (1, 1):
        assert workers.map(lambda base, item: base[0] + item, shared, [1, 2]) == [11, 12]
        assert executor.parcels == parcels
    module._copies.clear()
    assert workers.map(lambda base, item: base[0] + item, shared, [3]) == [13]
    assert executor.parcels == 2


def test_ctrl_c_cancels_the_tasks_that_wait():
    started, release = [], threading.Event()

    def items():
        yield from range(5)
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(KeyboardInterrupt):
            Workers(executor).map(lambda _, item: (started.append(item), release.wait()), None, items())
        release.set()
    assert started in ([], [0])


def test_a_killed_local_process_is_a_clear_error():
    with executor_for(jobs=2) as executor, pytest.raises(SolverError, match="workers were lost"):
        Workers(executor).map(lambda _, item: os.kill(os.getpid(), signal.SIGKILL), None, [1])


def test_what_cannot_travel_is_a_clear_error():
    with pytest.raises(InputError, match="cannot be sent to another process"):
        Workers(Inline()).map(max, threading.Lock(), [1])


@pytest.mark.parametrize("jobs", [0, -1, 1.5, "2"])
def test_jobs_must_be_a_count(jobs):
    with pytest.raises(InputError, match="jobs must be"), executor_for(jobs):
        pass


def test_a_scheduler_without_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(SolverError, match="pip install distributed"), executor_for(scheduler="unused"):
        pass
