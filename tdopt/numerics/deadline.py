"""A deadline that long computations can see without being handed it.

A caller opens ``with deadline(seconds):``. Whatever may run for long inside, such as an integration or a
batch of calls to a black box, calls ``check_deadline()`` now and then. Without a deadline that does nothing.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

_END: ContextVar[float] = ContextVar("deadline", default=math.inf)


class LimitReached(Exception):
    """The run must stop. The argument is the status that it ends with."""


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Inside, time is up after ``seconds``, or at an enclosing deadline if that comes first."""
    token = _END.set(min(_END.get(), perf_counter() + seconds))
    try:
        yield
    finally:
        _END.reset(token)


def time_left() -> float:
    """Seconds until the deadline: infinite without one, and negative after it."""
    return _END.get() - perf_counter()


def check_deadline() -> None:
    """Raise ``LimitReached("time_limit")`` if the deadline has passed."""
    if time_left() <= 0:
        raise LimitReached("time_limit")
