"""Checks that the problem's values share."""

import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from tdopt.errors import InputError, suggestion
from tdopt.numerics.arrays import Array


def number(value: Any, what: str) -> float:
    """``value`` as a finite float."""
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            raise InputError(f"{what} is too large a number.") from None
    raise InputError(f"{what} must be a finite number, not {value!r}.")


def positive(value: Any, what: str) -> float:
    """``value`` as a float above zero."""
    if number(value, what) <= 0:
        raise InputError(f"{what} must be above 0, not {value:g}.")
    return float(value)


def count(value: Any, what: str, most: float = math.inf, least: int = 1) -> int:
    """``value`` as a whole number from ``least`` to ``most``."""
    if number(value, what) != int(value) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value:g}.")
    if value > most:
        shown = f"{int(value):,}" if value < 1e15 else f"{value:g}"
        raise InputError(f"{what} is {shown}, above the limit of {most:,}.")
    return int(value)


def interval(pair: Any, what: str) -> tuple[float, float]:
    """``pair`` as finite bounds in rising order."""
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        raise InputError(f"{what} needs two bounds, [low, high], not {pair!r}.")
    low, high = number(pair[0], f"{what}: the lower bound"), number(pair[1], f"{what}: the upper bound")
    if low > high:
        raise InputError(f"{what} has reversed bounds [{low:g}, {high:g}]. Write [{high:g}, {low:g}].")
    if low == high:
        raise InputError(f"{what} has equal bounds [{low:g}, {high:g}]. Widen them, or give one fixed value.")
    if not math.isfinite(high - low):
        raise InputError(f"{what} has bounds too far apart to compute with.")
    return low, high


def one_of(value: Any, known: Collection[str], what: str) -> str:
    """``value``, which must be among the ``known`` words."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {what} {value!r}. {suggestion(value, known)}")
    return value


def named(entries: Any, what: str) -> dict[str, Any]:
    """``entries`` as a dictionary whose keys are names."""
    if not isinstance(entries, Mapping):
        found = "but it is empty" if entries is None else f"not {type(entries).__name__}"
        raise InputError(f"{what} must be a mapping from names, {found}.")
    for name in entries:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{what} must be named with text, not {name!r}.")
    return dict(entries)


def table(data: Any, what: str) -> dict[str, Array]:
    """Read-only columns of finite numbers, from columns by name, a data frame, or a list of rows."""
    if not hasattr(data, "keys"):
        rows = list(data) if isinstance(data, Iterable) and not isinstance(data, str) else []
        if not rows or not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
            raise InputError(f"{what} must be columns by name, or rows that all have the same names.")
        data = {name: [row[name] for row in rows] for name in rows[0]}
    columns = {}
    for name, entries in named(dict(data), f"the columns of {what}").items():
        try:
            column = np.array(entries, dtype=float, ndmin=1)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{what}: column '{name}' must hold numbers.") from None
        if column.ndim != 1 or not np.isfinite(column).all():
            raise InputError(f"{what}: column '{name}' must hold one finite number in each row.")
        column.flags.writeable = False
        columns[name] = column
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"{what} needs at least one row, and columns of equal length.")
    return columns


def shares(weights: Any, size: int, what: str) -> Array:
    """``size`` weights scaled to sum to 1. None stands for equal weights."""
    column = np.ones(size) if weights is None else table({"weight": weights}, what)["weight"]
    if len(column) != size:
        raise InputError(f"{what} has {size} rows but {len(column)} weights.")
    if (column < 0).any():
        row = int(np.argmax(column < 0))
        raise InputError(f"{what} has a negative weight in row {row + 1}.", (row,))
    if not column.any():
        raise InputError(f"{what} needs a weight above 0.")
    column = column / column.max()
    return column / column.sum()


def describe(values: Mapping[str, float | str]) -> str:
    """Named values as text: ``x = 1, t = 0.5``."""
    return ", ".join(
        f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:.6g}"
        for name, value in values.items()
    )


def assign(value: object, **fields: Any) -> None:
    """Set the fields of a frozen dataclass from its own constructor."""
    for name, field in fields.items():
        object.__setattr__(value, name, field)


def chance(value: Any, what: str, example: float) -> float:
    """``value`` as a probability that is neither 0 nor 1."""
    if not 1e-9 <= number(value, what) <= 1 - 1e-9:
        raise InputError(f"{what} must lie between 0 and 1, such as {example}, not {value:g}.")
    return float(value)
