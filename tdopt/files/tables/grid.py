"""A table's cells before any is interpreted, and the limits on their number."""

from collections.abc import Sequence
from dataclasses import dataclass

from tdopt import limits
from tdopt.errors import InputError

Cell = str | float
#: A line of the file, and its cells.
Row = tuple[int, list[Cell]]

#: How far down a header is looked for.
ROWS_ABOVE_HEADER = 100


@dataclass(frozen=True)
class Grid:
    """A header and the rows below it, each with its line. Only delimited text has a ``delimiter``.

    ``place`` names the file, with the sheet if several were chosen from. It is empty for data in memory.
    A workbook tells more: its ``hidden`` lines, the ``summaries`` whose formulas condense the rows of their
    column, and the cells ``merged`` downwards, as (column, first line, last line). ``remarks`` say what the
    user should know of how the cells were found.
    """

    header_line: int
    headers: list[str]
    rows: list[Row]
    delimiter: str | None = None
    place: str = ""
    sheet: str | None = None
    hidden: frozenset[int] = frozenset()
    summaries: frozenset[int] = frozenset()
    merged: tuple[tuple[int, int, int], ...] = ()
    remarks: tuple[str, ...] = ()

    def at(self, line: int) -> str:
        """The place of a line, for a message."""
        return f"{self.place}:{line}" if self.place else f"data row {line}"

    def column(self, index: int) -> list[Cell]:
        """The cells of a column. They are empty in rows that end before it."""
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def title(self, index: int) -> str:
        """A column as a message names it: by its header, or else by its number."""
        header = " ".join(self.headers[index].split()) if index < len(self.headers) else ""
        return header[:60] or f"column {index + 1}"


def text_of(cell: Cell) -> str:
    """A cell as text, without spaces about it."""
    return cell.strip() if isinstance(cell, str) else f"{cell:.15g}"


def lines_named(lines: Sequence[int], most: int = 8) -> str:
    """``line 7``, or ``lines 2-5, 9``, cut short after ``most`` stretches."""
    stretches: list[list[int]] = []
    for line in sorted(set(lines)):
        if stretches and stretches[-1][1] == line - 1:
            stretches[-1][1] = line
        else:
            stretches.append([line, line])
    words = [f"{first}" if first == last else f"{first}-{last}" for first, last in stretches[:most]]
    return f"line{'s' * (len(set(lines)) > 1)} {', '.join(words)}{', ...' * (len(stretches) > most)}"


def check_size(rows: int, cells: int, place: str) -> None:
    """Refuse a table with too many rows or cells."""
    if rows > limits.TABLE_ROWS:
        raise InputError(f"the table has more than the limit of {limits.TABLE_ROWS:,} rows.", place=place)
    if cells > limits.TABLE_CELLS:
        raise InputError(f"the table has more than the limit of {limits.TABLE_CELLS:,} cells.", place=place)


def check_width(grid: Grid) -> None:
    """Refuse a header with too many columns."""
    if any(header.strip() for header in grid.headers[limits.TABLE_COLUMNS :]):
        raise InputError(
            f"the table has more than the limit of {limits.TABLE_COLUMNS:,} columns.",
            place=grid.at(grid.header_line),
        )
