import os
import signal
import threading

import pytest

from tdopt.solvers.adapters.isolation import isolated
from tdopt.solvers.interrupts import interruptible

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="solvers run in-process here"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning"),
]


def test_the_work_runs_in_another_process():
    assert isolated(os.getpid, None) != os.getpid()


def test_a_hang_is_stopped_by_force():
    with pytest.raises(TimeoutError):
        isolated(threading.Event().wait, 0.05)


def test_a_crash_is_an_error():
    with pytest.raises(RuntimeError, match="crashed"):
        isolated(lambda: os.kill(os.getpid(), signal.SIGKILL), None)


def test_ctrl_c_gets_past_code_that_swallows_it():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), interruptible(), pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, previous)
