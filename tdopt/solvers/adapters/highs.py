"""What every use of HiGHS must see to, through Pyomo or directly."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import highspy

from tdopt.solvers.backends import Backend
from tdopt.solvers.refusals import bad_option


def configured(backend: Backend, options: Mapping[str, Any]) -> Any:
    """An instance with these options. HiGHS itself would ignore a wrong one."""
    highs = highspy.Highs()
    for name, setting in options.items():
        if highs.setOptionValue(name, setting) == highspy.HighsStatus.kError:
            raise bad_option(backend, f"{name} = {setting!r}.")
    return highs


@contextmanager
def own_threads(options: Mapping[str, Any]) -> Iterator[None]:
    """Give a solve that sets ``threads`` a pool of its own.

    HiGHS keeps one pool for the process, and a solve fails if it asks for a size that the pool has not.
    """
    if "threads" not in options:
        yield
        return
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)
