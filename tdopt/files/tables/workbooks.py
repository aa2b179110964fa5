"""The cells of an .xlsx workbook, and what it tells beside them: hidden rows, merged cells and formulas."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, repeat
from typing import Any

from tdopt import limits
from tdopt.errors import InputError, listing, suggestion
from tdopt.files.tables.grid import ROWS_ABOVE_HEADER, Cell, Grid, Row, check_size, check_width, text_of
from tdopt.files.tables.headers import count_matches, is_upper_header, loose

OTHER_FORMAT = "Save it as .xlsx without a password, or as CSV."
#: The choice of every sheet that holds the table.
ALL_SHEETS = "all"

_MOST_LINES = 2**20  # of a sheet, in Excel
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row\b(?=[^<>]*\shidden="(?:1|true)")[^<>]*?\sr="(\d+)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)"')
#: A statistic of cells in one column, which is captured.
_STATISTIC = re.compile(
    r"(?i)\b(?:AVERAGE|GEOMEAN|MEDIAN|STDEV|VAR|SUM|SUBTOTAL|COUNT)[A-Z.]*\((?:\d+,)?\$?([A-Z]+)\$?\d+[:,]\$?\1\$?\d"
)


@dataclass
class _Sheet:
    """The rows that are not empty, and the sheet's XML for what the reader of cells leaves out."""

    xml: bytes
    rows: list[Row] = field(default_factory=list)
    #: The columns of each line in which the formula is a statistic of that same column.
    statistics: dict[int, set[int]] = field(default_factory=dict)


def workbook_grids(
    content: bytes, names: Sequence[str], place: str, chosen: Sequence[str] | None
) -> list[Grid]:
    """The table on each ``chosen`` sheet, or else on the one sheet whose header holds most of ``names``."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _sheets(content, place)
            grids = {title: _grid(title, sheet, names, place) for title, sheet in sheets.items()}
    except InputError:
        raise
    except Exception as error:  # The zip, XML and style readers each fail in their own way.
        raise InputError(f"this is not a readable .xlsx workbook. {OTHER_FORMAT}", place=place) from error
    if not grids:
        raise InputError("the table is empty.", place=place)
    matches = {title: _matches(grid, names) for title, grid in grids.items()}
    best = [title for title in grids if matches[title] == max(matches.values())]
    if chosen:
        titles = dict.fromkeys(title for name in chosen for title in _titles(name, list(grids), best, place))
        taken = [replace(grids[title], place=f"{place}[{title}]") for title in titles]
    elif len(best) > 1 and matches[best[0]]:
        advice = "Save the one you mean as its own file."
        if chosen is not None:
            advice = f"Choose with --sheet '{best[0]}', or pool them with --sheet {ALL_SHEETS}."
        raise InputError(f"the sheets {listing(best)} all hold such a table. {advice}", place=place)
    else:
        taken = [grids[best[0]]]
    others = [title for title in grids if matches[title] and title not in {grid.sheet for grid in taken}]
    if others and (not chosen or ALL_SHEETS in chosen):
        remark = (
            f"{place}: the sheets {listing(others)} hold some of the columns, and are not read. See --sheet."
        )
        taken[0] = replace(taken[0], remarks=(remark,))
    for grid in taken:
        check_width(grid)
    return taken


def _titles(name: str, titles: list[str], best: list[str], place: str) -> list[str]:
    found = [title for title in titles if title == name] or [t for t in titles if loose(t) == loose(name)]
    if not found and name != ALL_SHEETS:
        raise InputError(f"no visible sheet '{name}' holds anything. {suggestion(name, titles)}", place=place)
    return found[:1] or best


def _matches(grid: Grid, names: Sequence[str]) -> int:
    """How many of ``names`` head the table, in its first row or in a second row of headers."""
    below = [text_of(cell) for _, cells in grid.rows[:1] for cell in cells]
    return count_matches([*grid.headers, *below], names)


def _grid(title: str, sheet: _Sheet, names: Sequence[str], place: str) -> Grid:
    from openpyxl.utils import range_boundaries

    tops = [[text_of(cell) for cell in cells] for _, cells in sheet.rows[:ROWS_ABOVE_HEADER]]
    counts = [count_matches(top, names) for top in tops]
    start = counts.index(max(counts))
    start -= bool(start and is_upper_header(tops[start - 1], tops[start], names))
    line, headers, rows = sheet.rows[start][0], tops[start], sheet.rows[start + 1 :]
    filled = {index for _, cells in rows for index, cell in enumerate(cells) if cell != ""}
    headers += [""] * (max(filled, default=0) + 1 - len(headers))
    downwards = []
    for reference in _MERGED.findall(sheet.xml):
        left, top, right, bottom = map(int, range_boundaries(reference.decode()))
        if top <= line <= bottom:
            for index in filled.intersection(range(left, right)):
                headers[index] = headers[left - 1]
        elif bottom > top > line:
            downwards.append((left - 1, top, bottom))
    named = {index for index, header in enumerate(headers) if count_matches([header], names)}
    return Grid(
        line,
        headers,
        rows,
        place=place,
        sheet=title,
        hidden=frozenset(map(int, _HIDDEN_ROW.findall(sheet.xml))),
        summaries=frozenset(line for line, columns in sheet.statistics.items() if columns & named),
        merged=tuple(downwards),
    )


def _sheets(content: bytes, place: str) -> dict[str, _Sheet]:
    """Each visible sheet that holds something."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"the workbook unpacks past the limit of {limits.WORKBOOK_BYTES:,} bytes. Save it as CSV.",
                place=place,
            )
        parts = {name: archive.read(name) for name in archive.namelist() if "worksheets/" in name}
    has_formulas = any(re.search(rb"[<:]f[ >]", part) for part in parts.values())
    formulas = _rows(content, computed=False) if has_formulas else repeat((None, 0, ()))
    sheets: dict[str, _Sheet] = {}
    size = 0
    for (source, line, cells), (*_, written) in zip(_rows(content, computed=True), formulas, strict=False):
        values, statistics = [_cell_value(cell.value) for cell in cells], set()
        for index, cell in enumerate(written):
            if cell.data_type == "f":
                # A formula that was never computed must not pass for an empty cell.
                if cells[index].value is None and cells[index].data_type == "n":
                    values[index] = str(cell.value)
                if cell.column_letter in _STATISTIC.findall(str(cell.value)):
                    statistics.add(index)
        size += len(values)
        check_size(line - 1 if values else 0, size, place)
        if any(value != "" for value in values):
            if source.title not in sheets:
                sheets[source.title] = _Sheet(parts.get(source._worksheet_path, b""))
            sheets[source.title].rows.append((line, values))
            if statistics:
                sheets[source.title].statistics[line] = statistics
    return sheets


def _rows(content: bytes, computed: bool) -> Iterator[tuple[Any, int, Any]]:
    from openpyxl import load_workbook

    for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()
            for line, cells in enumerate(islice(sheet.iter_rows(), _MOST_LINES), 1):
                yield sheet, line, cells


def _cell_value(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
