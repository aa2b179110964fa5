"""Tables of numbers as people save them: priors, candidate lists, designs and data."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tdopt.errors import InputError, listing
from tdopt.files.tables.cells import Cell, Grid, Row, read_grid
from tdopt.files.tables.headers import count_matches, match_headers
from tdopt.files.tables.numbers import Notation
from tdopt.files.text import FilePath
from tdopt.numerics.arrays import Array
from tdopt.problem.design import Design
from tdopt.problem.models.prior import Prior
from tdopt.problem.problem import Problem

_TOTAL = re.compile(
    r"(?i)^\W*((grand |sub)?total[ae]?s?|sum|summ[ae]|somm[ae]|suma|gesamt|итого|合[计計]|Σ)\W*$"
)
_REPEATS = re.compile(
    r"(?i)n|runs|reps|replicat(e|ion)s|repeats|trials|counts?|weights?|freq(uency)?|shares?"
)


@dataclass(frozen=True, eq=False)
class Table:
    """``columns`` by the caller's names, the file's line for each row, and the headers that were not used."""

    path: str
    columns: dict[str, Array]
    lines: tuple[int, ...]
    ignored: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        """``file:line`` of a row, counted from 0."""
        return f"{self.path}:{self.lines[row]}"

    def unused_counts(self, advice: str) -> list[str]:
        """A warning if a column that is not used looks like the number of runs in each row."""
        found = [header for header in self.ignored if _REPEATS.fullmatch(header)]
        return [
            f"{self.path}: the column '{h}' is not used, so each row is one run. {advice}" for h in found[:1]
        ]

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
    path: FilePath, required: Sequence[str], optional: Sequence[str] = (), blanks: Collection[str] = ()
) -> Table:
    """Read the ``required`` columns, and those ``optional`` ones that are there, from text or .xlsx.

    A cell may be empty or NA only in the columns ``blanks``, and is NaN then.
    """
    place, names = os.fspath(path), [*required, *optional]
    grid = read_grid(path, names)
    try:
        if not count_matches(grid.headers, names) and not re.search(r"[^\W\deE]", "".join(grid.headers)):
            raise InputError(
                f"the table has no header. Add a first row that names its columns: {listing(names)}."
            )
        indices = match_headers(grid.headers, required, optional)
        if not indices:
            raise InputError(f"the table has none of the columns {listing(names)}.")
    except InputError as error:
        error.place = f"{place}:{grid.header_line}"
        raise
    ignored = tuple(h.strip() for i, h in enumerate(grid.headers) if h.strip() and i not in indices.values())
    rows = list(_data_rows(grid, list(indices.values()), bool(ignored or blanks), place))
    if not rows:
        raise InputError("the table has no rows below its header.", place=f"{place}:{grid.header_line}")
    table = Table(place, {}, tuple(line for line, _ in rows), ignored)
    cells = {name: [row[index] for _, row in rows] for name, index in indices.items()}
    notation = Notation(list(cells.values()), grid.delimiter)
    with table.placing():
        for name, column in cells.items():
            table.columns[name] = _numbers(name, column, notation, name in blanks)
        for name in (name for name in cells if name not in blanks):
            for row in np.flatnonzero(np.isnan(table.columns[name])).tolist():
                content = f"holds '{cells[name][row]}'" if cells[name][row].strip() else "is empty"
                raise InputError(f"column '{name}' {content} in this row, but needs a number.", (row,))
        _check_last_row(rows[-1][1], table)
    return table


def read_design(path: FilePath, problem: Problem) -> Design:
    """Read a design: a column per factor, and ``weight`` or ``count`` unless all rows weigh the same."""
    return read_design_with_warnings(path, problem)[0]


def read_design_with_warnings(path: FilePath, problem: Problem) -> tuple[Design, list[str]]:
    """The same, with what may have been meant otherwise."""
    factors = problem.space.names
    table = read_table(path, factors, [name for name in ("weight", "count") if name not in factors])
    points = {name: table.columns[name] for name in factors}
    shares = {name: column for name, column in table.columns.items() if name not in factors}
    with table.placing():
        problem.space.rows(points, "the design")
        for row in np.flatnonzero(shares.get("count", np.zeros(0)) % 1):
            raise InputError(
                f"the count {shares['count'][row]:g} is not a whole number. Head shares with 'weight'.",
                (int(row),),
            )
        designs = {name: Design(points, column) for name, column in shares.items()}
        if len(designs) == 2 and not np.allclose(
            designs["weight"].weights, designs["count"].weights, atol=1e-3
        ):
            raise InputError("the columns 'weight' and 'count' disagree. Keep one of them.")
        if designs:
            return designs.get("count") or designs["weight"], []
        return Design(points), table.unused_counts("If it holds numbers of runs, head it 'count'.")


def read_prior(path: FilePath, parameter_names: Sequence[str]) -> Prior:
    """Read a prior: a column for each uncertain parameter, and ``weight`` unless all rows weigh the same."""
    table = read_table(path, (), [*parameter_names, "weight"])
    with table.placing():
        if set(table.columns) == {"weight"}:
            raise InputError(f"the prior has no column for any of the parameters {listing(parameter_names)}.")
        return Prior(table.columns)


def _data_rows(grid: Grid, used: list[int], has_slack: bool, place: str) -> Iterator[Row]:
    """The rows that hold something in the ``used`` columns, filled out to reach all of those."""
    named = max(index for index, header in enumerate(grid.headers) if header.strip()) + 1
    reach = max(used) + 1
    for line, cells in grid.rows:
        if not cells or _is_comment(cells):
            continue
        if len(cells) > named and grid.delimiter and _is_shifted(cells, grid, named, has_slack):
            advice = f"Put a cell that holds '{grid.delimiter}' in quotes, and give every column a header."
            if grid.delimiter == "," and _has_split_number(cells):
                advice = "If it has decimal commas, write points, or separate the cells with semicolons."
            raise InputError(
                f"this row has {len(cells)} cells, but the header has {named}. {advice}",
                place=f"{place}:{line}",
            )
        if grid.delimiter == " " and len(cells) < named:
            raise InputError(
                f"this row has {len(cells)} cells, but the header has {named}. Write NA in an empty one.",
                place=f"{place}:{line}",
            )
        if len(cells) < reach:
            cells = cells + [""] * (reach - len(cells))
        if any(isinstance(cells[index], float) or cells[index].strip() for index in used):
            yield line, cells


def _check_last_row(cells: list[Cell], table: Table) -> None:
    """Refuse a row of totals, known by its label together with its sums."""
    labelled = any(isinstance(cell, str) and _TOTAL.search(cell) for cell in cells)
    sums = (np.isclose(c[-1], np.nansum(c[:-1]), rtol=1e-3, atol=0) for c in table.columns.values())
    if labelled and len(table) > 2 and any(sums):
        raise InputError("this row holds the totals of those above it. Remove it.", (len(table) - 1,))


def _is_comment(cells: list[Cell]) -> bool:
    """Whether a row is a remark after '#', as opposed to '#N/A' or a run labelled '#1'."""
    first = cells[0]
    if (
        not isinstance(first, str)
        or not first.startswith("#")
        or re.match(r"#([A-Z/0]+[!?]|N/A|##+$)", first)
    ):
        return False
    return not re.fullmatch(r"#\s*[0-9]+", first) or len(cells) == 1


def _is_shifted(cells: list[str], grid: Grid, named: int, has_slack: bool) -> bool:
    """Whether a row that runs past the ``named`` columns may have its cells under the wrong headers.

    With ``has_slack``, a cell may have moved into a column that is unused or may be empty.
    """
    if any(cell.strip() for cell in cells[len(grid.headers) :]):
        return True
    if grid.delimiter != "," or not _has_split_number(cells):
        return False
    return any(cell.strip().isdigit() for cell in cells[named:]) or (
        has_slack and len(cells) > len(grid.headers)
    )


def _has_split_number(cells: list[str]) -> bool:
    return any(left.lstrip("+-").isdigit() and right.isdigit() for left, right in pairwise(cells))


def _numbers(name: str, cells: list[Cell], notation: Notation, may_be_blank: bool) -> Array:
    numbers = notation.column(cells)
    if numbers is not None:
        return numbers
    known: dict[Cell, float] = {}
    for row, cell in enumerate(cells):
        if cell not in known:
            try:
                known[cell] = notation.number(cell)
            except InputError as error:
                is_remark = may_be_blank and error.message.endswith("not a number.")
                advice = " Leave the cell empty if nothing was measured." * is_remark
                raise InputError(f"column '{name}' {error.message}{advice}", (row,)) from None
    return np.array([known[cell] for cell in cells])
