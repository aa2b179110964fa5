"""Keeping solvers off the terminal."""

import ctypes
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress

from pyomo.common import tee
from pyomo.common.enums import CaptureOutputMode

# The descriptors belong to the whole process, and Pyomo's interfaces are not thread-safe.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what Python, Pyomo's logger and compiled libraries print."""
    with _ONE_AT_A_TIME, open(os.devnull, "w") as void, ExitStack() as stack:
        _flush()
        for descriptor in (1, 2):
            with suppress(OSError):  # a process may have no such descriptor
                saved = os.dup(descriptor)
                stack.callback(os.close, saved)
                stack.callback(os.dup2, saved, descriptor)
                os.dup2(void.fileno(), descriptor)
        stack.callback(_flush)
        stack.enter_context(redirect_stdout(void))
        stack.enter_context(redirect_stderr(void))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        logger = logging.getLogger("pyomo")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)
        # Pyomo would send the descriptors through a pipe that a Python thread empties. A solver that
        # holds the interpreter's lock, as SCIP does, fills that pipe and then waits for ever.
        stack.callback(setattr, tee, "OVERRIDE_CAPTURE_OUTPUT", tee.OVERRIDE_CAPTURE_OUTPUT)
        tee.OVERRIDE_CAPTURE_OUTPUT = CaptureOutputMode.DISABLE
        yield


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
