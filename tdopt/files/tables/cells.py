"""The cells of a table, from its header down: out of delimited text or a workbook."""

import csv
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

from tdopt import limits
from tdopt.errors import InputError
from tdopt.files.tables.grid import ROWS_ABOVE_HEADER, Grid, check_size, check_width
from tdopt.files.tables.headers import count_matches, is_upper_header
from tdopt.files.tables.workbooks import OTHER_FORMAT, workbook_grids
from tdopt.files.text import FilePath, decode, read_bytes

# The semicolon leads so that a lone column with decimal commas is not split at them.
_DELIMITERS = (";", "\t", ",", "|")
#: Only so much of a line is looked at in the search for the header.
_LINE_START = 100_000
_OLD_WORKBOOK, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"


def read_grid(path: FilePath, names: Sequence[str], words: Collection[str] = ()) -> Grid:
    """Read a table, whose header is the row near the top that holds most of ``names``.

    They, and further ``words`` that the table may hold, tell the code page of a file that is not in UTF-8.
    """
    return read_grids(path, names, words, None)[0]


def read_grids(
    path: FilePath, names: Sequence[str], words: Collection[str], sheets: Sequence[str] | None
) -> list[Grid]:
    """The same, for each of a workbook's ``sheets``. These are None where the user has no way to choose."""
    place = os.fspath(path)
    content = read_bytes(path, limits.TABLE_BYTES)
    if content.startswith(_OLD_WORKBOOK):
        raise InputError(f"this is an old .xls or a protected workbook. {OTHER_FORMAT}", place=place)
    if content.startswith(_ZIP):
        return workbook_grids(content, names, place, sheets)
    return [_text_grid(decode(content, place, [*names, *words]), names, place)]


def _text_grid(text: str, names: Sequence[str], place: str) -> Grid:
    if not text.strip():
        raise InputError("the table is empty.", place=place)
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise InputError("this is JSON, not a table. Write a CSV file with a header row.", place=place)
    check_size(text.count("\n") - 1, max(map(text.count, _DELIMITERS)), place)
    lines = text.split("\n")
    delimiter, start = _find_header(lines, names)
    body = "\n".join(lines[start:])
    if delimiter == " ":
        check_size(0, body.count(" "), place)
        body = "\n".join(map(str.strip, lines[start:])).replace("\t", " ")
    elif '" ' in body:
        body = re.sub(rf'(?m)" +(?={re.escape(delimiter)}|$)', '"', body)
    ended = (f"{line}\n" for line in body.split("\n"))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[tuple[int, list[Any]]] = []
    line = start + 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = start + reader.line_num + 1
    except csv.Error as error:
        cause = "a cell is too long" if "limit" in str(error) else "a quote is not closed where its cell ends"
        raise InputError(f"{cause}.", place=f"{place}:{line}") from None
    # One column shows nothing of the file's delimiter.
    shown = "," if len(rows[0][1]) == 1 and delimiter == ";" and "," not in body else delimiter
    grid = Grid(*rows[0], rows[1:], shown, place)
    check_width(grid)
    return _with_row_names(grid, lines)


def _find_header(lines: list[str], names: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and the index of the header among ``lines``."""
    starts = list(islice((index for index, line in enumerate(lines) if line.strip()), ROWS_ABOVE_HEADER))

    def split(delimiter: str, start: int) -> list[str]:
        head = [line[:_LINE_START] for line in lines[start : start + 5]]
        head = [line.strip().replace("\t", " ") for line in head] if delimiter == " " else head
        try:
            cells = next(
                csv.reader([f"{line}\n" for line in head], delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error:
            return []
        return cells[: limits.TABLE_COLUMNS]

    def merit(choice: tuple[str, int]) -> tuple[int, int]:
        cells = split(*choice)
        matches = count_matches(cells, names)
        return matches, len(cells) if matches or choice[1] == starts[0] else 0

    delimiter, start = max(((delimiter, start) for start in starts for delimiter in _DELIMITERS), key=merit)
    matches, width = merit((delimiter, start))
    # Spaces also stand within headers and titles, so they count only where nothing else splits the header.
    for top, below in pairwise(starts) if not matches or width == 1 else ():
        words, cells = split(" ", top), split(" ", below)
        has_numbers = any(re.fullmatch(r"[-+.,0-9eE]+", cell) for cell in cells)
        if has_numbers and len(cells) - len(words) in (0, 1) and count_matches(words, names) > matches:
            return " ", top
    if start and is_upper_header(split(delimiter, start - 1), split(delimiter, start), names):
        return delimiter, start - 1
    return delimiter, start


def _with_row_names(grid: Grid, lines: list[str]) -> Grid:
    """Give a header to the row names that R's ``write.table`` puts first, and leaves without one.

    They are known by their quotes. Without those they must count the rows, since a row with one cell too
    many may as well end in a column that has no header, or hold a decimal comma.
    """
    rows = [(line, cells) for line, cells in grid.rows if cells]
    if not rows or any(len(cells) != len(grid.headers) + 1 for _, cells in rows):
        return grid
    firsts = [cells[0] for _, cells in rows]
    shifted = replace(grid, headers=["row", *grid.headers])
    if all(lines[line - 1].lstrip().startswith('"') for line in [grid.header_line, *dict(rows)]):
        ends_empty = not any(cells[-1] for _, cells in rows)
        return shifted if len(set(firsts)) == len(firsts) and not ends_empty else grid
    counts_rows = len(rows) > 2 and firsts == [str(number + 1) for number in range(len(rows))]
    if counts_rows and grid.delimiter in (" ", "\t") and all(cells[-1] for _, cells in rows):
        remark = (
            f"{grid.place}: each row has one cell more than the header, and starts with its number. That is "
            "read as R's row name. If it is a setting, give the last column a header."
        )
        return replace(shifted, remarks=(remark,))
    return grid
