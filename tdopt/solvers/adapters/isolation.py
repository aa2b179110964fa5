"""Running compiled code that may crash, overrun or ignore Ctrl-C in a child process."""

import ctypes
import os
import pickle
import select
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from tdopt.solvers.tally import Tally, open_tally, tallied
from tdopt.solvers.task import OVERRAN, Answer, Task

Result = TypeVar("Result")

_SIGNAL_ON_PARENTS_DEATH = 1  # PR_SET_PDEATHSIG


def apart(task: Task, solve: Callable[[], Answer]) -> Answer:
    """The answer of ``solve`` from a child process, with the point that it left in the variables there."""

    def work() -> tuple[tuple[Answer, Tally], list[float | None]]:
        return tallied(solve), [each.value for each in task.variables]

    try:
        (answer, tally), point = isolated(work, task.deadline)
    except TimeoutError:
        open_tally().solving += task.deadline or 0.0
        return OVERRAN
    open_tally().add(tally)
    task.load(point)
    return answer


def isolated(work: Callable[[], Result], seconds: float | None) -> Result:
    """What ``work`` returns in a forked child, or here on a system that cannot fork.

    Raises TimeoutError after ``seconds``, and RuntimeError if the child raises or dies.
    """
    if not hasattr(os, "fork"):
        return work()
    reading, writing = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            _serve(work, writing, seconds)
        finally:
            os._exit(0)
    try:
        os.close(writing)
        waiting = select.poll()
        waiting.register(reading)
        if not waiting.poll(None if seconds is None else min(1000 * seconds, 2**31 - 1)):
            raise TimeoutError
        report = b"".join(iter(lambda: os.read(reading, 1 << 16), b""))
    finally:
        os.close(reading)
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if not report:
        raise RuntimeError("the solver crashed")
    result, trouble = pickle.loads(report)
    if trouble is not None:
        raise RuntimeError(trouble)
    return result


def _serve(work: Callable[[], object], descriptor: int, seconds: float | None) -> None:
    import faulthandler
    import resource

    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # Do not outlive a parent that is killed.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SIGNAL_ON_PARENTS_DEATH, int(signal.SIGKILL))
    elif seconds is not None:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(int(min(seconds, 1e9)) + 2)
    report: tuple[object, str | None]
    try:
        report = (work(), None)
    except KeyboardInterrupt:
        report = (None, "interrupted")
    except Exception as error:
        report = (None, str(error) or type(error).__name__)
    with open(descriptor, "wb") as pipe:
        pickle.dump(report, pipe)
