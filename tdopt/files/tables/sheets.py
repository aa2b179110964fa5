"""Run sheets: written empty, and read back with their measurements."""

import io
import os
import re
import zipfile
from collections.abc import Iterable, Sequence

from tdopt import limits
from tdopt.errors import InputError
from tdopt.files.tables.cells import read_grid
from tdopt.files.tables.columns import Table, read_table
from tdopt.files.tables.headers import match_headers
from tdopt.files.text import FilePath, read_bytes
from tdopt.files.writing import check_writable, write_atomically


def read_data(path: FilePath, factors: Sequence[str], responses: Sequence[str]) -> Table:
    """Read a column per factor and response. A response's empty cell is NaN."""
    _check_distinct(factors, responses)
    return read_table(path, [*factors, *responses], blanks=responses)


def write_sheet(
    path: FilePath,
    factors: Sequence[str],
    responses: Sequence[str],
    rows: Sequence[Sequence[float]],
    inputs: Sequence[FilePath] = (),
) -> None:
    """Write numbered ``rows`` of settings with empty response columns: as CSV, or as .xlsx by its name."""
    check_sheet_writable(path, factors, responses, inputs)
    headers = [_run_header(factors, responses), *factors, *responses]
    numbered = [[number, *row] for number, row in enumerate(rows, 1)]
    if os.fspath(path).lower().endswith(".xlsx"):
        write_atomically(path, _workbook(headers, numbered), inputs, own_opening="")
        return
    lines = [",".join(map(_text_cell, headers))]
    lines += [",".join(map(_number_cell, row)) + "," * len(responses) for row in numbered]
    text = "\n".join(lines) + "\n"
    # Without the byte-order mark, Excel would read other letters in the local code page.
    write_atomically(path, text if text.isascii() else "\ufeff" + text, inputs, own_opening="")


def check_sheet_writable(
    path: FilePath, factors: Sequence[str], responses: Sequence[str], inputs: Iterable[FilePath] = ()
) -> None:
    """Refuse a ``path`` at which anything stands but an empty run sheet with these columns."""
    _check_distinct(factors, responses)
    check_writable(path, inputs, own_opening="")
    if not os.path.isfile(path) or not os.path.getsize(path):
        return
    content = _content(path, factors, responses)
    if content:
        raise InputError(
            f"this file {content}, so it is not overwritten. Choose another name.", place=os.fspath(path)
        )


def _content(path: FilePath, factors: Sequence[str], responses: Sequence[str]) -> str | None:
    """What would be lost with the file, in words."""
    run, foreign = _run_header(factors, responses), "is not an empty run sheet of this problem"
    try:
        grid = read_grid(path, [*factors, *responses])
        columns = match_headers(grid.headers, [*factors, *responses], [run])
    except InputError:
        return foreign
    written = {k for _, cells in grid.rows for k, cell in enumerate(cells) if str(cell).strip()}
    if written & {columns[name] for name in responses}:
        return "already holds measurements"
    if written - set(columns.values()) or grid.header_line > 1:
        return "holds notes beside its runs"
    if grid.delimiter is None:
        with zipfile.ZipFile(io.BytesIO(read_bytes(path, limits.TABLE_BYTES))) as archive:
            if sum(bool(re.search(r"sheets/[^/]+\.xml$", name)) for name in archive.namelist()) > 1:
                return "holds other worksheets"
    return None


def _check_distinct(factors: Sequence[str], responses: Sequence[str]) -> None:
    for name in set(factors) & set(responses):
        raise InputError(f"'{name}' is a factor and a response, so a table cannot hold both. Rename one.")


def _run_header(factors: Sequence[str], responses: Sequence[str]) -> str:
    taken = {name.strip().casefold() for name in (*factors, *responses)}
    header = "run"
    while header in taken:
        header += " order"
    return header


def _text_cell(text: str) -> str:
    """``text`` such that a spreadsheet neither runs nor splits it, whatever its list separator."""
    text = text.strip()
    text = "'" + text if text.startswith(("=", "+", "-", "@")) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', text) else text


def _number_cell(number: float) -> str:
    """The shortest text that reads back as ``number``. 2.595 gets a 0, lest it pass for 2595."""
    text = repr(number + 0).removesuffix(".0")
    return text + "0" if re.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}", text) else text


def _workbook(headers: Sequence[str], rows: Sequence[Sequence[float]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    book, content = Workbook(), io.BytesIO()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = "runs", "A2"
    try:
        sheet.append(headers)
    except IllegalCharacterError:
        raise InputError("a workbook cannot hold the control characters in a name. Write a CSV.") from None
    for cell in sheet[1]:
        cell.data_type, cell.quotePrefix = "s", True
    for row in rows:
        sheet.append(row)
    book.save(content)
    return content.getvalue()
