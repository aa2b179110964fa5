"""Tables of settings as users write them, with names for named levels, and as rows of numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tdopt.checks import named, table
from tdopt.errors import InputError, suggestion
from tdopt.numerics.arrays import Array
from tdopt.problem.factors import Factor, Levels

#: A setting may miss its bounds or its level by this share of the factor's size, as after printing it.
_ROUNDING = 1e-9


def settings_table(data: Any, what: str) -> dict[str, Array]:
    """Columns of numbers or of text, from columns by name, a data frame, or a list of rows."""
    if not hasattr(data, "keys"):
        rows = list(data) if isinstance(data, Iterable) and not isinstance(data, str) else []
        if not rows or not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
            raise InputError(f"{what} must be columns by name, or rows that all have the same names.")
        data = {name: [row[name] for row in rows] for name in rows[0]}
    columns = named(dict(data), f"the columns of {what}")
    texts = {name: text for name, entries in columns.items() if (text := _text(entries)) is not None}
    return table(columns | {name: np.zeros(len(text)) for name, text in texts.items()}, what) | texts


def _text(entries: Any) -> Array | None:
    """A column as text, if any of its entries is text."""
    if isinstance(entries, np.ndarray) and entries.dtype.kind in "fiub":
        return None
    listed = [entries] if isinstance(entries, str) or not isinstance(entries, Iterable) else list(entries)
    if not any(isinstance(entry, str) for entry in listed):
        return None
    return np.array([_name(entry) for entry in listed])


def _name(entry: Any) -> str:
    return f"{entry:.15g}" if isinstance(entry, float) else str(entry).strip()


def factor_of_column(column: Array) -> Levels:
    """The factor that takes the values in a column of ``settings_table``."""
    return Levels(column.tolist() if column.dtype.kind == "U" else np.unique(column).tolist())


def as_rows(columns: Mapping[str, Array], factors: Mapping[str, Factor], what: str) -> Array:
    """Columns by name as rows of numbers in the factors' order. Each must be a value of its factor."""
    for name in columns:
        if name not in factors:
            raise InputError(f"{what} names '{name}', which is not a factor. {suggestion(name, factors)}")
    for name in factors:
        if name not in columns:
            raise InputError(f"{what} has no column for the factor '{name}'.")
    return np.column_stack([_numbers(np.asarray(columns[n]), n, f, what) for n, f in factors.items()])


def _numbers(column: Array, name: str, factor: Factor, what: str) -> Array:
    if isinstance(factor, Levels) and factor.names:
        places = {level: float(place) for place, level in enumerate(factor.names)}
        given = [_name(entry) for entry in column.tolist()]
        for row, level in enumerate(given):
            if level not in places:
                hint = suggestion(level, places)
                raise InputError(
                    f"{what}, row {row + 1}: {name} = {level} is not one of its levels. {hint}", (row,)
                )
        return np.array([places[level] for level in given])
    column = table({name: column}, what)[name]
    slack = _ROUNDING * max(abs(factor.low), abs(factor.high))
    wrong = (column < factor.low - slack) | (column > factor.high + slack)
    allowed = f"outside [{factor.low:g}, {factor.high:g}]"
    if isinstance(factor, Levels):
        levels = np.array(factor.values)
        above = levels[np.searchsorted(levels, column - slack).clip(max=len(levels) - 1)]
        wrong, allowed = np.abs(above - column) > slack, "not one of its levels"
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(f"{what}, row {row + 1}: {name} = {column[row]:.6g} is {allowed}.", (row,))
    return column
