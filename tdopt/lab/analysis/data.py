"""Measurements, checked and grouped by their settings."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdopt.checks import describe
from tdopt.errors import InputError, suggestion
from tdopt.files.tables.columns import Table
from tdopt.files.tables.sheets import read_data
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem

_OBSERVABLE = {
    "lognormal": (lambda y: y > 0, "must be above 0"),
    "gamma": (lambda y: y > 0, "must be above 0"),
    "poisson": (lambda y: (y >= 0) & (y % 1 == 0), "must be a count: a whole number, 0 or more"),
    "bernoulli": (lambda y: (y == 0) | (y == 1), "must be 0 or 1, with a row for each trial"),
}


@dataclass(frozen=True, eq=False)
class Data:
    """The runs with a measurement, as ``points[setting[run]]`` and ``values[run]``, NaN where missing.

    ``counts``, ``means`` and ``scatter`` (the sum of squares about the mean) are shaped (point, response)
    and are 0 where nothing was measured. Under lognormal noise the last two are those of the logarithms.
    """

    points: Array
    setting: Array
    values: Array
    counts: Array
    means: Array
    scatter: Array
    files: tuple[str, ...]
    warnings: tuple[str, ...]

    def at(self, chosen: Array) -> "Data":
        """The grouped measurements at some of the points."""
        parts = {name: getattr(self, name)[chosen] for name in ("points", "counts", "means", "scatter")}
        return replace(self, **parts)


def gather(problem: Problem, source: Any) -> Data:
    """Data from a file, a list of files, columns by name, a data frame, or a list of rows."""
    factors, responses = problem.space.names, problem.responses
    sources = [source] if isinstance(source, str | os.PathLike) else source
    if (
        isinstance(sources, list | tuple)
        and sources
        and all(isinstance(s, str | os.PathLike) for s in sources)
    ):
        tables = [read_data(path, factors, responses) for path in sources]
        files = tuple(table.path for table in tables)
        for index, path in enumerate(files):
            if os.path.realpath(path) in map(os.path.realpath, files[:index]):
                raise InputError("this table is given twice, so its runs would count twice.", place=path)
    else:
        tables, files = [_in_memory(source, factors, responses)], ()
    warnings = [text for table in tables for text in _check(problem, table)]
    settings, values = (
        np.concatenate([np.column_stack([table.columns[name] for name in names]) for table in tables])
        for names in (factors, responses)
    )
    made = ~np.isnan(values).all(axis=1)
    if not made.any():
        raise InputError(
            "the data hold no measurements yet. Fill in the response columns.", place=", ".join(files) or None
        )
    if not made.all():
        warnings.append(f"Rows without any measurement are left out: {(~made).sum():,} of {len(made):,}.")
    points, setting = np.unique(settings[made] + 0.0, axis=0, return_inverse=True)
    setting, values = setting.ravel(), values[made]

    def totals(cells: Array) -> Array:
        return np.column_stack([np.bincount(setting, np.nan_to_num(column)) for column in cells.T])

    scaled = np.log(values) if problem.noise.family == "lognormal" else values
    counts = totals(1.0 * ~np.isnan(values))
    means = totals(scaled) / counts.clip(min=1)
    scatter = totals((scaled - means[setting]) ** 2)
    return Data(points, setting, values, counts, means, scatter, files, tuple(warnings))


def _in_memory(source: Any, factors: tuple[str, ...], responses: tuple[str, ...]) -> Table:
    if not hasattr(source, "keys"):
        if not isinstance(source, list | tuple) or not all(isinstance(row, Mapping) for row in source):
            raise InputError("the data must be a file, columns by name, a data frame, or a list of rows.")
        source = {name: [row.get(name) for row in source] for name in {n: 0 for row in source for n in row}}
    columns = {}
    for name in (*factors, *responses):
        if name not in source:
            raise InputError(f"the data have no column '{name}'. {suggestion(name, map(str, source.keys()))}")
        try:
            columns[name] = column = np.array(source[name], dtype=float, ndmin=1)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"the data's column '{name}' must hold numbers.") from None
        if column.shape != (len(columns[factors[0]]),):
            raise InputError(f"the data's column '{name}' must hold one number in each row.")
        for row in np.flatnonzero(np.isinf(column) if name in responses else ~np.isfinite(column)):
            raise InputError(f"column '{name}' needs a finite number.", place=f"data row {row + 1}")
    return Table("", columns, tuple(range(1, len(column) + 1)), ())


def _check(problem: Problem, table: Table) -> list[str]:
    """Refuse what the noise cannot produce, and warn of settings outside the factors' ranges."""

    def place(row: int) -> str:
        return table.place(row) if table.path else f"data row {row + 1}"

    family = problem.noise.family
    for name in problem.responses:
        column = table.columns[name]
        for row in np.flatnonzero(np.abs(column) > 1e100).tolist():
            raise InputError(f"column '{name}' holds {column[row]:g}, which is too large.", place=place(row))
        if family in _OBSERVABLE:
            possible, rule = _OBSERVABLE[family]
            for row in np.flatnonzero(~np.isnan(column) & ~possible(column)).tolist():
                raise InputError(
                    f"column '{name}' holds {column[row]:g}, but under {family} noise it {rule}.",
                    place=place(row),
                )
    warnings = table.unused_counts("Give each measurement its own row, not their mean or sum.")
    for name, factor in problem.space.factors.items():
        column, slack = table.columns[name], 0.01 * (factor.high - factor.low) + 1e-9 * abs(factor.high)
        outside = np.flatnonzero((column < factor.low - slack) | (column > factor.high + slack))
        if len(outside):
            warnings.append(
                f"{place(outside[0])}: {describe({name: column[outside[0]]})} lies outside "
                f"[{factor.low:g}, {factor.high:g}]. Such rows ({len(outside):,}) are used as they stand."
            )
    return warnings
