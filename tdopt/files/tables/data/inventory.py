"""Keeping track of a table's columns: which have been given a use, and what the others hold."""

import re
from collections.abc import Sequence

from tdopt.errors import InputError, suggestion
from tdopt.files.tables.data.values import is_mark
from tdopt.files.tables.grid import Grid
from tdopt.files.tables.headers import loose, split_unit
from tdopt.files.tables.numbers import is_missing, is_number

#: Headers of columns that only label the rows, so that numbers are to be expected in them.
_LABELS = re.compile(
    r"(run|row|id|index|order|rep(licate)?|sample|subject|batch|well|tube|unnamed:0)?[\W_]*(id|n[or]\.?|number)?"
)
#: The rows that are looked at to tell what a column holds.
_SAMPLED_ROWS = 2_000


class Inventory:
    """The columns of a grid. Each is free until it is taken, as those that the user has ``ignored`` are."""

    def __init__(self, grid: Grid, ignore: Sequence[str]) -> None:
        self.grid = grid
        self._free = dict(enumerate(grid.headers))
        self.ignored = {index for header in ignore for index in self._named(header, "--ignore")}
        self._take(self.ignored)

    def unused(self) -> list[int]:
        """The columns that hold something and are not read."""
        return sorted([*self.ignored, *(index for index in self._free if self._cells(index))])

    def marks_of_censoring(self) -> list[int]:
        """The unused columns with a word such as BLQ in them."""
        return [index for index in self._free if any(map(is_mark, set(self._cells(index))))]

    def unexpected(self) -> list[int]:
        """Those of them that hold numbers, are no labels of the rows, and were not set aside by the user."""
        numeric = filter(self._is_numeric, self._free)
        return [index for index in numeric if not self._labels_rows(index)]

    def _labels_rows(self, index: int) -> bool:
        header = loose(self._free[index])
        return bool(_LABELS.fullmatch(header)) if header else not index

    def _cells(self, index: int) -> list[str | float]:
        cells = (cells[index] for _, cells in self.grid.rows[:_SAMPLED_ROWS] if index < len(cells))
        return [cell for cell in cells if not is_missing(cell)]

    def _is_numeric(self, index: int) -> bool:
        cells = self._cells(index)
        return bool(cells) and 2 * sum(map(is_number, cells)) >= len(cells)

    def _take(self, columns: Sequence[int] | set[int]) -> None:
        for index in columns:
            self._free.pop(index, None)

    def _named(self, header: str, option: str) -> list[int]:
        """The columns that an option means by a header, or by a number from 1."""
        headers = self.grid.headers
        for spelt in (str.strip, loose, lambda text: loose(split_unit(text)[0])):
            if found := [
                index for index, each in enumerate(headers) if each.strip() and spelt(each) == spelt(header)
            ]:
                return found
        if header.isdecimal() and 0 < int(header[:9]) <= len(headers):
            return [int(header) - 1]
        # With several files, a column to ignore need not be in all of them.
        if option == "--ignore":
            return []
        raise InputError(f"{option} names '{header}', which is not a column. {suggestion(header, headers)}")
