"""Run sheets: a row for each sample, with empty cells for the measurements."""

import io
import os
import re
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tdopt import limits
from tdopt.errors import InputError
from tdopt.files.tables.cells import read_grid
from tdopt.files.tables.headers import match_headers
from tdopt.files.tables.spreadsheets import as_text
from tdopt.files.text import FilePath, read_bytes
from tdopt.files.writing import check_writable, write_atomically
from tdopt.problem.problem import Problem

#: A number, text such as the name of a level, or nothing.
Cell = float | str | None


@dataclass(frozen=True)
class SheetForm:
    """The columns of a problem's sheets: the ``run``'s number, one sample's ``factors``, the ``responses``.

    ``headers`` are all of these with their units.
    """

    run: str
    factors: tuple[str, ...]
    responses: tuple[str, ...]
    headers: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem) -> "SheetForm":
        run, factors = run_column(problem), problem.space.per_sample.names
        return cls(
            run, factors, problem.responses, (run, *map(problem.label, (*factors, *problem.responses)))
        )

    def write(self, path: FilePath, rows: Iterable[Sequence[Cell]], inputs: Sequence[FilePath] = ()) -> None:
        """Write ``rows`` under the headers. Only an empty sheet of this form is overwritten."""
        self.check_writable(path, inputs)
        write_table(path, self.headers, rows, inputs)

    def check_writable(self, path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
        """Refuse a ``path`` at which anything stands but an empty sheet of this form."""
        _check_distinct(self.factors, self.responses)
        check_writable(path, inputs, own_opening="")
        if not os.path.isfile(path) or not os.path.getsize(path):
            return
        if content := _content(path, self.headers, self.headers[-len(self.responses) :]):
            raise InputError(
                f"this file {content}, so it is not overwritten. Choose another name.", place=os.fspath(path)
            )


def run_column(problem: Problem) -> str:
    """The name of the column that numbers the runs: "run", unless the problem uses that name."""
    taken = {name.strip().casefold() for name in (*problem.space.per_sample.names, *problem.responses)}
    header = "run"
    while header in taken:
        header += " order"
    return header


def sheet_headers(problem: Problem) -> list[str]:
    """The headers of the problem's sheets."""
    _check_distinct(problem.space.per_sample.names, problem.responses)
    return list(SheetForm.of(problem).headers)


def check_sheet_writable(path: FilePath, problem: Problem, inputs: Iterable[FilePath] = ()) -> None:
    """Refuse a ``path`` at which anything stands but an empty run sheet of this problem."""
    SheetForm.of(problem).check_writable(path, inputs)


def write_table(
    path: FilePath, headers: Sequence[str], rows: Iterable[Sequence[Cell]], inputs: Sequence[FilePath] = ()
) -> None:
    """Write CSV, or .xlsx if the name ends so, over any file but an input. Short rows end in empty cells."""
    if os.fspath(path).lower().endswith(".xlsx"):
        write_atomically(path, _workbook([headers, *rows]), inputs, own_opening="")
        return
    text = "".join(
        ",".join(map(_csv_cell, row)) + "," * (len(headers) - len(row)) + "\n" for row in (headers, *rows)
    )
    # Without the byte-order mark, Excel would read other letters in the local code page.
    write_atomically(path, text if text.isascii() else "\ufeff" + text, inputs, own_opening="")


def _content(path: FilePath, headers: Sequence[str], responses: Sequence[str]) -> str | None:
    """What would be lost with the file, in words."""
    run, *required = headers
    try:
        grid = read_grid(path, required)
        columns = match_headers(grid.headers, required, [run])
    except InputError:
        return "is not an empty run sheet of this problem"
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


def _csv_cell(cell: Cell) -> str:
    if cell is None:
        return ""
    return _text_cell(cell) if isinstance(cell, str) else _number_cell(cell)


def _text_cell(text: str) -> str:
    """``text`` such that a spreadsheet neither runs nor splits it, whatever its list separator."""
    text = as_text(text.strip())
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', text) else text


def _number_cell(number: float) -> str:
    """The shortest text that reads back as ``number``. 2.595 gets a 0, lest it pass for 2595."""
    text = repr(float(number) + 0).removesuffix(".0")
    return text + "0" if re.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}", text) else text


def _workbook(rows: Iterable[Sequence[Cell]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    book, content = Workbook(), io.BytesIO()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = "runs", "A2"
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            try:
                cell = sheet.cell(line, column, value)
            except IllegalCharacterError:
                message = "a workbook cannot hold the control characters in a name. Write a CSV."
                raise InputError(message) from None
            if isinstance(value, str):  # Text stays text, also where it starts as a formula does.
                cell.data_type, cell.quotePrefix = "s", True
    book.save(content)
    return content.getvalue()
