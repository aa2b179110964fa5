"""What every use of HiGHS must see to, through Pyomo or directly."""

from collections.abc import Mapping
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
    if "threads" in options:
        # HiGHS keeps one pool of threads for the process, and fails if asked for a size that it has not.
        highspy.Highs.resetGlobalScheduler(True)
    return highs
