"""Where measurements come from: files, with options that settle what they leave open, or Python values."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from tdopt.checks import assign, named, one_of
from tdopt.errors import InputError
from tdopt.files.tables.cells import read_grids
from tdopt.files.tables.grid import Cell, Grid
from tdopt.files.tables.table import known_words
from tdopt.files.text import FilePath
from tdopt.problem.problem import Problem

DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class DataFile:
    """A file of measurements, and how to read it. It serves wherever the path of such a file does.

    Args:
        path: the file.
        sheets: the sheets of a workbook to read and pool, or "all" for each one that holds the table.
        columns: the header or number of the column for a factor or a response, or several for replicates.
            Further keys are "run", "total", "cens", and for long format "response" and "value".
        ignore: the headers of columns that are not to be looked at.
        decimal: the decimal mark, "point" or "comma", if the numbers do not show it.
        skip_hidden: whether to leave out a workbook's hidden rows.
    """

    path: FilePath
    sheets: Sequence[str] = field(default=(), kw_only=True)
    columns: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    ignore: Sequence[str] = field(default=(), kw_only=True)
    decimal: str | None = field(default=None, kw_only=True)
    skip_hidden: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"a DataFile needs the path of a file, not {self.path!r}.")
        columns = {name: _texts(entry) for name, entry in named(self.columns, "columns").items()}
        assign(self, sheets=_texts(self.sheets), columns=columns, ignore=_texts(self.ignore))
        if self.decimal is not None:
            one_of(self.decimal, DECIMAL_MARKS, "decimal mark")

    @property
    def headers(self) -> list[str]:
        """The headers that ``columns`` names, which help to find the table."""
        return [header for headers in self.columns.values() for header in headers if not header.isdigit()]

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def _texts(entry: Any) -> tuple[str, ...]:
    return tuple(map(str, entry if isinstance(entry, Iterable) and not isinstance(entry, str) else [entry]))


def grids_of(source: Any, problem: Problem) -> list[tuple[Grid, DataFile]]:
    """The tables in a file, a list of files, columns by name, a data frame, or a list of rows."""
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if (
        not isinstance(paths, list | tuple)
        or not paths
        or not all(isinstance(p, str | os.PathLike) for p in paths)
    ):
        return [(grid_in_memory(source), DataFile(""))]
    names = [*problem.space.per_sample.names, *problem.responses]
    words = known_words(problem.space.level_names, problem.units.values())
    tables, seen = [], set()
    for file in (path if isinstance(path, DataFile) else DataFile(path) for path in paths):
        for grid in read_grids(file, [*names, *file.headers], words, file.sheets):
            if (identity := (os.path.realpath(file), grid.sheet)) in seen:
                raise InputError(
                    "this table is given twice, so its runs would count twice.", place=grid.place
                )
            seen.add(identity)
            tables.append((grid, file))
    return tables


def grid_in_memory(source: Any) -> Grid:
    """The cells of columns by name, a data frame, or a list of rows."""
    if not hasattr(source, "keys"):
        if not isinstance(source, list | tuple) or not all(isinstance(row, Mapping) for row in source):
            raise InputError("the data must be a file, columns by name, a data frame, or a list of rows.")
        source = {name: [row.get(name) for row in source] for name in {n: 0 for row in source for n in row}}
    columns = {str(name): _cells(entries) for name, entries in source.items()}
    if not columns:
        raise InputError("the data have no columns.")
    # A lone value, such as a title, is no column of a longer table.
    size = max(map(len, columns.values()))
    columns = {name: cells for name, cells in columns.items() if len(cells) != 1 or size == 1}
    for name in (name for name, cells in columns.items() if len(cells) != size):
        raise InputError(f"the data's column '{name}' must hold one number in each row.")
    rows = [(line, list(cells)) for line, cells in enumerate(zip(*columns.values(), strict=True), 1)]
    return Grid(0, list(columns), rows)


def _cells(entries: Any) -> list[Cell]:
    entries = entries.tolist() if hasattr(entries, "tolist") else entries
    is_column = isinstance(entries, Iterable) and not isinstance(entries, str)
    return [_cell(entry) for entry in (entries if is_column else [entries])]


def _cell(entry: Any) -> Cell:
    if isinstance(entry, Real | Decimal | np.bool_):
        try:
            return "" if math.isnan(entry) else float(entry)
        except OverflowError:
            return math.inf
    return "" if entry is None or str(entry) in ("<NA>", "NaT") else str(entry)
