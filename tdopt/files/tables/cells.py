"""The cells of a table, from its header down: out of delimited text or a workbook."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, repeat
from typing import Any

from tdopt import limits
from tdopt.errors import InputError, listing
from tdopt.files.tables.headers import count_matches
from tdopt.files.text import FilePath, decode, read_bytes

Cell = str | float
Row = tuple[int, list[Any]]

# The semicolon leads so that a lone column with decimal commas is not split at them.
_DELIMITERS = (";", "\t", ",", "|")
_ROWS_ABOVE_HEADER = 100
_OTHER_FORMAT = "Save it as .xlsx without a password, or as CSV."


@dataclass(frozen=True)
class Grid:
    """A header and the rows below it, each with its line. A workbook has no ``delimiter``."""

    header_line: int
    headers: list[str]
    rows: list[Row]
    delimiter: str | None


def read_grid(path: FilePath, names: Sequence[str]) -> Grid:
    """Read a table, whose header is the row near the top that holds most of ``names``."""
    place = os.fspath(path)
    content = read_bytes(path, limits.TABLE_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"this is an old .xls or a protected workbook. {_OTHER_FORMAT}", place=place)
    if content.startswith(b"PK\x03\x04"):
        return _workbook_grid(content, names, place)
    return _text_grid(decode(content, place, names), names, place)


def _text_grid(text: str, names: Sequence[str], place: str) -> Grid:
    if not text.strip():
        raise InputError("the table is empty.", place=place)
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise InputError("this is JSON, not a table. Write a CSV file with a header row.", place=place)
    _check_size(text.count("\n") - 1, max(map(text.count, _DELIMITERS)), place)
    lines = text.split("\n")
    delimiter, start = _find_header(lines, names)
    body = "\n".join(lines[start:])
    if delimiter == " ":
        _check_size(0, body.count(" "), place)
        body = "\n".join(map(str.strip, lines[start:])).replace("\t", " ")
    elif '" ' in body:
        body = re.sub(rf'(?m)" +(?={re.escape(delimiter)}|$)', '"', body)
    ended = (f"{line}\n" for line in body.split("\n"))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, line = [], start + 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = start + reader.line_num + 1
    except csv.Error as error:
        cause = "a cell is too long" if "limit" in str(error) else "a quote is not closed where its cell ends"
        raise InputError(f"{cause}.", place=f"{place}:{line}") from None
    _check_width(rows[0], place)
    # One column shows nothing of the file's delimiter.
    shown = "," if len(rows[0][1]) == 1 and delimiter == ";" and "," not in body else delimiter
    return Grid(*rows[0], rows[1:], shown)


def _find_header(lines: list[str], names: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and the index of the header among ``lines``."""
    starts = list(islice((index for index, line in enumerate(lines) if line.strip()), _ROWS_ABOVE_HEADER))

    def split(delimiter: str, start: int) -> list[str]:
        head = [f"{line[:100_000]}\n" for line in lines[start : start + 5]]
        try:
            cells = next(csv.reader(head, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return []
        return cells[: limits.TABLE_COLUMNS]

    def merit(choice: tuple[str, int]) -> tuple[int, int]:
        cells = split(*choice)
        matches = count_matches(cells, names)
        return matches, len(cells) if matches or choice[1] == starts[0] else 0

    best = max(((delimiter, start) for start in starts for delimiter in _DELIMITERS), key=merit)
    if merit(best)[0]:
        return best
    for start, below in pairwise(starts):
        words, numbers = lines[start][:100_000].split(), lines[below][:100_000].split()
        numeric = all(re.fullmatch(r"[-+.,0-9eE]+|NA", number) for number in numbers)
        if numeric and len(words) == len(numbers) and count_matches(words, names):
            return " ", start
    return best


def _workbook_grid(content: bytes, names: Sequence[str], place: str) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _sheets(content, place)
    except InputError:
        raise
    except Exception as error:  # The zip, XML and style readers each fail in their own way.
        raise InputError(f"this is not a readable .xlsx workbook. {_OTHER_FORMAT}", place=place) from error
    if not sheets:
        raise InputError("the table is empty.", place=place)
    grids, matches = {}, {}
    for title, rows in sheets.items():
        tops = [[_header_text(cell) for cell in cells] for _, cells in rows[:_ROWS_ABOVE_HEADER]]
        counts = [count_matches(top, names) for top in tops]
        start = counts.index(max(counts))
        grids[title], matches[title] = (
            Grid(rows[start][0], tops[start], rows[start + 1 :], None),
            counts[start],
        )
    best = [title for title in grids if matches[title] == max(matches.values())]
    if len(best) > 1 and matches[best[0]]:
        raise InputError(
            f"the sheets {listing(best)} all hold such a table. Save the one you mean as its own file.",
            place=place,
        )
    grid = grids[best[0]]
    _check_width((grid.header_line, grid.headers), place)
    return grid


def _sheets(content: bytes, place: str) -> dict[str, list[Row]]:
    """The rows that are not empty, of each visible sheet that has some."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"the workbook unpacks past the limit of {limits.WORKBOOK_BYTES:,} bytes. Save it as CSV.",
                place=place,
            )
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"[<:]f[ >]", part) for part in parts)
    formulas = _workbook_rows(content, computed=False) if has_formulas else repeat(("", 0, ()))
    sheets: dict[str, list[Row]] = {}
    size = 0
    for (title, line, cells), (*_, written) in zip(
        _workbook_rows(content, computed=True), formulas, strict=False
    ):
        values = [_cell_value(cell.value) for cell in cells]
        # A formula that was never computed must not pass for an empty cell.
        for index, cell in enumerate(written):
            if cell.data_type == "f" and cells[index].value is None and cells[index].data_type == "n":
                values[index] = str(cell.value)
        size += len(values)
        _check_size(line - 1 if values else 0, size, place)
        if any(value != "" for value in values):
            sheets.setdefault(title, []).append((line, values))
    return sheets


def _workbook_rows(content: bytes, computed: bool) -> Iterator[tuple[str, int, Any]]:
    from openpyxl import load_workbook

    for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()
            for line, cells in enumerate(islice(sheet.iter_rows(), 2**20), 1):
                yield sheet.title, line, cells


def _cell_value(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _header_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _check_size(rows: int, cells: int, place: str) -> None:
    if rows > limits.TABLE_ROWS:
        raise InputError(f"the table has more than the limit of {limits.TABLE_ROWS:,} rows.", place=place)
    if cells > limits.TABLE_CELLS:
        raise InputError(f"the table has more than the limit of {limits.TABLE_CELLS:,} cells.", place=place)


def _check_width(header: Row, place: str) -> None:
    line, cells = header
    if any(cell.strip() for cell in cells[limits.TABLE_COLUMNS :]):
        raise InputError(
            f"the table has more than the limit of {limits.TABLE_COLUMNS:,} columns.", place=f"{place}:{line}"
        )
