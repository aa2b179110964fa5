"""A model's parameters: known, to be fitted, or either."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import count, interval, named, number, one_of
from tdopt.errors import InputError, listing, suggestion, within
from tdopt.formulas.formula import Formula
from tdopt.formulas.levels import FactorLevels
from tdopt.formulas.parser import Instruction


@dataclass(frozen=True)
class Parameter:
    """``value`` serves when the model is the reference, ``bounds`` when it is fitted."""

    value: float | None = None
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class ByLevel:
    """A parameter with a value and a fit of its own for each level of ``factor``.

    ``entry`` holds its ``value`` and ``bounds``, each either once for all levels or in a mapping by level.
    """

    factor: str
    entry: Mapping[str, Any]

    def expand(self, name: str, levels: FactorLevels) -> tuple[dict[str, Parameter], Formula]:
        """The ordinary parameters ``V[A]``, ``V[B]``, …, and the formula that picks one by the factor."""
        if self.factor not in levels:
            raise InputError(
                f"has the parameter '{name}' by '{self.factor}', which is not a factor with levels. "
                f"{suggestion(self.factor, levels)}",
                ("by",),
            )
        entries: Sequence[Any] = levels[self.factor]
        numbers = {
            level_label(e): float(k) if isinstance(e, str) else float(e) for k, e in enumerate(entries)
        }
        count(len(numbers), f"the number of levels of parameter '{name}'", limits.PARAMETERS)
        given = {key: self._for_each(name, key, numbers) for key in self.entry}
        parameters = {
            f"{name}[{level}]": _parameter(
                {k: given[k][level] for k in given}, f"parameter '{name}[{level}]'"
            )
            for level in numbers
        }
        rising = sorted(zip(numbers.values(), parameters, strict=True))
        return parameters, Formula(name, self._choice(rising))

    def _for_each(self, name: str, key: str, levels: Collection[str]) -> dict[str, Any]:
        given = self.entry[key]
        if not isinstance(given, Mapping):
            return dict.fromkeys(levels, given)
        given = {_matching(level, levels): entry for level, entry in given.items()}
        for level in (level for level in given if level not in levels):
            raise InputError(
                f"gives '{name}' its {key} for '{level}', which is not a level of '{self.factor}'. "
                f"{suggestion(level, levels)}",
                (key, level),
            )
        if missing := [level for level in levels if level not in given]:
            raise InputError(f"lacks the {key} of '{name}' for {listing(missing)}.", (key,))
        return given

    def _choice(self, rising: list[tuple[float, str]]) -> tuple[Instruction, ...]:
        """The steps of a bisection among the levels, with each cut halfway between two of them."""
        if len(rising) == 1:
            return (rising[0][1],)
        half = len(rising) // 2
        cut = (rising[half - 1][0] + rising[half][0]) / 2
        below, above = self._choice(rising[:half]), self._choice(rising[half:])
        return (self.factor, cut, ("<=", 2), *below, *above, ("if", 3))


def level_label(level: str | float) -> str:
    """A level as it stands in the name of its parameter."""
    return level if isinstance(level, str) else f"{level:.15g}"


def _matching(level: Any, labels: Collection[str]) -> str:
    """The label that ``level`` means, where 1, 1.0 and "1.0" are one level."""
    with suppress(TypeError, ValueError):
        if level not in labels and level_label(float(level)) in labels:
            return level_label(float(level))
    return str(level)


def parameters_from(entries: Mapping[str, Any] | None) -> dict[str, Parameter]:
    """Parameters from numbers, ``(low, high)`` pairs and ``{"value": ..., "bounds": ...}`` mappings."""
    parameters = {}
    with within("parameters"):
        for name, entry in named({} if entries is None else entries, "parameters").items():
            with within(name):
                parameters[name] = _parameter(entry, f"parameter '{name}'")
    check_count(parameters)
    return parameters


def split_by_level(entries: Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, ByLevel]]:
    """The ordinary entries, and the parameters with the key ``by``, which need their factor's levels."""
    with within("parameters"):
        entries = named({} if entries is None else entries, "parameters")
    by_level = {
        name: ByLevel(str(entry["by"]), {key: entry[key] for key in entry if key != "by"})
        for name, entry in entries.items()
        if isinstance(entry, Mapping) and "by" in entry
    }
    return {name: entry for name, entry in entries.items() if name not in by_level}, by_level


def check_count(parameters: Collection[str]) -> None:
    """Refuse more parameters than the limit."""
    if len(parameters) > limits.PARAMETERS:
        raise InputError(
            f"{len(parameters)} parameters are above the limit of {limits.PARAMETERS}.", ("parameters",)
        )


def _parameter(entry: Any, what: str) -> Parameter:
    if isinstance(entry, Parameter):
        return entry
    if isinstance(entry, list | tuple | np.ndarray):
        return Parameter(bounds=interval(entry, what))
    if entry is None or entry == {}:
        raise InputError(f"{what} is missing its value or its bounds. Write a number, or [low, high].")
    if not isinstance(entry, Mapping):
        return Parameter(value=number(entry, what))
    if "by" in entry:
        raise InputError(f"{what} cannot be 'by' level in this kind of model.", ("by",))
    for key in entry:
        with within(key, subject=f"{what} has an"):
            one_of(key, ("value", "bounds", "by"), "key")
    value = number(entry["value"], f"the value of {what}") if "value" in entry else None
    bounds = interval(entry["bounds"], what) if "bounds" in entry else None
    if value is not None and bounds is not None and not bounds[0] <= value <= bounds[1]:
        raise InputError(
            f"{what} has the value {value:g}, outside its bounds [{bounds[0]:g}, {bounds[1]:g}]."
        )
    return Parameter(value, bounds)
