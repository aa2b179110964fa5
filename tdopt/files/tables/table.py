"""A table with one column for each name that a caller asks for."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from tdopt.errors import InputError, listing
from tdopt.files.tables.cells import read_grid
from tdopt.files.tables.grid import Grid, text_of
from tdopt.files.tables.headers import match_headers, unit_in
from tdopt.files.tables.numbers import Notation, is_missing, is_number, level_numbers
from tdopt.files.tables.rows import content_rows, with_whole_header
from tdopt.files.tables.spreadsheets import unguarded
from tdopt.files.tables.summaries import computed_summaries, labelled_summaries
from tdopt.files.tables.units import check_unit
from tdopt.files.text import FilePath
from tdopt.numerics.arrays import Array
from tdopt.problem.space import Space

#: Headers of a column that may say how many runs a row stands for.
REPEATS = re.compile(r"(?i)n|runs|reps|replicat(e|ion)s|repeats|trials|counts?|weights?|freq(uency)?|shares?")

#: The names of each column's levels. An empty list takes whatever names the column holds.
LevelNames = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """``columns`` by the caller's names, the file's line for each row, and the headers that were not used.

    A column of named levels holds their places in its list of ``levels``.
    """

    path: str
    columns: dict[str, Array]
    lines: tuple[int, ...]
    ignored: tuple[str, ...]
    levels: LevelNames

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def settings(self) -> dict[str, Array]:
        """The columns as users write them, with each level by its name."""
        named = {n: np.array(levels)[self.columns[n].astype(int)] for n, levels in self.levels.items()}
        return self.columns | named

    def place(self, row: int) -> str:
        """``file:line`` of a row, counted from 0."""
        return f"{self.path}:{self.lines[row]}" if self.path else f"data row {self.lines[row]}"

    @contextmanager
    def placing(self) -> Iterator[None]:
        """Place an InputError raised inside in this file, and at a row if its key ends in one."""
        try:
            yield
        except InputError as error:
            row = error.key[-1] if error.key else None
            error.place = error.place or (self.place(row) if isinstance(row, int) else self.path)
            raise


def read_table(
    path: FilePath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    blanks: Collection[str] = (),
    *,
    space: Space | None = None,
    unit: Callable[[str], str] = lambda name: "",
) -> Table:
    """Read the ``required`` columns, and those ``optional`` ones that are there, from text or .xlsx.

    A cell may be empty or NA only in the columns ``blanks``, and is NaN then. ``space`` tells which columns
    have named levels. A header may state no other unit than ``unit`` gives for its name.
    """
    names, levels = [*required, *optional], space.level_names if space else {}
    grid = read_grid(path, names, known_words(levels, map(unit, names)))
    return table_from(grid, required, optional, blanks, levels, unit)


def known_words(levels: LevelNames, units: Iterable[str]) -> list[str]:
    """The names of levels and the units, which a table may hold beside its columns' names."""
    return [*(name for names in levels.values() for name in names), *units]


def table_from(
    grid: Grid,
    required: Sequence[str],
    optional: Sequence[str],
    blanks: Collection[str],
    levels: LevelNames,
    unit: Callable[[str], str],
) -> Table:
    """The table in a grid, as ``read_table`` describes it."""
    names = [*required, *optional]
    grid = with_whole_header(grid, names, set(map(unit, names)) - {""})
    try:
        indices = match_headers(grid.headers, required, optional)
        if not indices:
            raise InputError(f"the table has none of the columns {listing(names)}.")
        for name, index in indices.items():
            check_unit(name, unit_in(grid.headers[index], name), unit(name))
    except InputError as error:
        error.place = grid.at(grid.header_line)
        raise
    used = list(indices.values())
    ignored = tuple(h.strip() for i, h in enumerate(grid.headers) if h.strip() and i not in used)
    grid = content_rows(grid, used, used, bool(ignored or blanks))
    levels = {
        name: levels[name] or _names_in(grid, index) for name, index in indices.items() if name in levels
    }
    levels = {name: each for name, each in levels.items() if each}
    numeric = {name: index for name, index in indices.items() if name not in levels}
    _refuse_summaries(grid, labelled_summaries(grid, numeric.values(), [indices[name] for name in levels]))
    table = Table(grid.place, {}, tuple(line for line, _ in grid.rows), ignored, levels)
    cells = {name: grid.column(index) for name, index in indices.items()}
    notation = Notation([cells[name] for name in numeric], grid.delimiter)
    with table.placing():
        for name, column in cells.items():
            if name in levels:
                table.columns[name] = level_numbers(name, column, levels[name])
            else:
                table.columns[name] = notation.numbers(name, column, name in blanks)
    if numeric:
        _refuse_summaries(
            grid, computed_summaries(grid, np.column_stack([table.columns[n] for n in numeric]))[0]
        )
    return table


def _names_in(grid: Grid, index: int) -> tuple[str, ...]:
    """The distinct words of a column, unless it holds a number."""
    cells = dict.fromkeys(grid.column(index))
    if any(map(is_number, cells)) or all(map(is_missing, cells)):
        return ()
    return tuple(dict.fromkeys(unguarded(text_of(cell)) for cell in cells if text_of(cell)))


def _refuse_summaries(grid: Grid, summaries: Mapping[int, str]) -> None:
    for line, label in summaries.items():
        raise InputError(
            f"this row holds the totals, means or deviations of others ({label[:40]}). Remove it.",
            place=grid.at(line),
        )
