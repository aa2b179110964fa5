"""A model's parameters: known, to be fitted, or either."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import interval, named, number, one_of
from tdopt.errors import InputError, within


@dataclass(frozen=True)
class Parameter:
    """``value`` serves when the model is the reference, ``bounds`` when it is fitted."""

    value: float | None = None
    bounds: tuple[float, float] | None = None


def parameters_from(entries: Mapping[str, Any] | None) -> dict[str, Parameter]:
    """Parameters from numbers, ``(low, high)`` pairs and ``{"value": ..., "bounds": ...}`` mappings."""
    parameters = {}
    with within("parameters"):
        for name, entry in named({} if entries is None else entries, "parameters").items():
            with within(name):
                parameters[name] = _parameter(entry, f"parameter '{name}'")
        if len(parameters) > limits.PARAMETERS:
            raise InputError(f"{len(parameters)} parameters are above the limit of {limits.PARAMETERS}.")
    return parameters


def _parameter(entry: Any, what: str) -> Parameter:
    if isinstance(entry, Parameter):
        return entry
    if isinstance(entry, list | tuple | np.ndarray):
        return Parameter(bounds=interval(entry, what))
    if entry is None or entry == {}:
        raise InputError(f"{what} is missing its value or its bounds. Write a number, or [low, high].")
    if not isinstance(entry, Mapping):
        return Parameter(value=number(entry, what))
    for key in entry:
        with within(key, subject=f"{what} has an"):
            one_of(key, ("value", "bounds"), "key")
    value = number(entry["value"], f"the value of {what}") if "value" in entry else None
    bounds = interval(entry["bounds"], what) if "bounds" in entry else None
    if value is not None and bounds is not None and not bounds[0] <= value <= bounds[1]:
        raise InputError(
            f"{what} has the value {value:g}, outside its bounds [{bounds[0]:g}, {bounds[1]:g}]."
        )
    return Parameter(value, bounds)
