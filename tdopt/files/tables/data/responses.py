"""The values of all responses in a table, with what its other columns say of them."""

import numpy as np

from tdopt.errors import InputError, suggestion
from tdopt.files.tables.data.selection import Selection
from tdopt.files.tables.data.values import Values, censoring_flags, read_values
from tdopt.files.tables.grid import lines_named, text_of
from tdopt.files.tables.headers import loose, split_unit
from tdopt.files.tables.numbers import Notation, is_missing
from tdopt.files.tables.spreadsheets import unguarded
from tdopt.files.tables.units import check_unit
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES

#: In long format, so many unknown responses get a warning each, and any further ones share one.
_MOST_UNKNOWN = 10


class Responses:
    """Reads the rows of a selection. ``units`` gathers those that the table states, in headers or cells."""

    def __init__(self, rows: Selection, notation: Notation) -> None:
        self.rows, self.grid, self.notation = rows, rows.grid, notation
        self.layout, self.problem = rows.layout, rows.layout.problem
        self.units: dict[str, str] = {}
        for name, unit in self.layout.units():
            self._note_unit(name, unit)

    def values(self) -> Values:
        """Arrays of (row, column of replicates, response). In long format a row has one response."""
        layout, grid = self.layout, self.grid
        is_binary = FAMILIES[self.problem.noise.family].binary
        totals, failures, stated_limits = map(self._numbers, ("total", "failures", "limit"))
        owners = self._owners() if layout.is_long else None
        shape = len(grid.rows), max(map(len, layout.responses.values())), len(layout.responses)
        values = Values(np.full(shape, np.nan), np.zeros(shape, dtype=int), np.full(shape, np.nan))
        for k, (name, columns) in enumerate(layout.responses.items()):
            own = np.ones(len(grid.rows), dtype=bool) if owners is None else owners == k
            flags, limit = self._flags(name) * own, self.problem.noise.limit_of(name)
            limits = np.where(np.isnan(stated_limits), np.nan if limit is None else limit, stated_limits)
            for j, index in enumerate(columns):
                cells = [cell if is_own else "" for cell, is_own in zip(grid.column(index), own, strict=True)]
                read = read_values(grid.title(index), cells, self.notation, flags, limits, is_binary)
                values.numbers[:, j, k], values.censored[:, j, k] = read.numbers, read.censored
                values.totals[:, j, k] = np.where(
                    np.isnan(read.totals), np.fmax(totals, read.numbers + failures), read.totals
                )
            self._note_units_in_cells(name, own)
        for role in layout.roles.keys() & {"total", "failures"}:
            for row in np.nonzero(np.isnan(values.totals) & ~np.isnan(values.numbers))[0].tolist():
                raise InputError(f"column '{grid.title(layout.roles[role])}' is empty in this row.", (row,))
        return values

    def _numbers(self, role: str) -> Array:
        """The numbers in the column with this role, or NaN."""
        index = self.layout.roles.get(role)
        if index is None:
            return np.full(len(self.grid.rows), np.nan)
        return self.notation.numbers(self.grid.title(index), self.grid.column(index), may_be_blank=True)

    def _flags(self, name: str) -> Array:
        """The censoring flags of a response, from its own column or from one for the whole table."""
        layout, responses = self.layout, self.problem.responses
        index = layout.flags.get(name, layout.roles.get("cens"))
        if index is None:
            return np.zeros(len(self.grid.rows), dtype=int)
        title = self.grid.title(index)
        flags = censoring_flags(title, self.grid.column(index))
        if flags.any() and name not in layout.flags and not layout.is_long and len(responses) > 1:
            limited = [each for each in responses if self.problem.noise.limit_of(each) is not None]
            if len(limited) != 1:
                raise InputError(
                    f"the column '{title}' does not say which response is censored. Say so with "
                    f"--column cens:{name}={title}, or give each a column such as '{name}_cens'."
                )
            flags *= name in limited
        if flags.any() and len(layout.responses[name]) > 1:
            raise InputError(
                f"the column '{title}' does not say which replicate is censored. Write it as <0.1."
            )
        return flags

    def _owners(self) -> Array:
        """In long format, the response of each row, or -1 for one that the problem does not have."""
        responses, roles = self.problem.responses, self.layout.roles
        texts = [unguarded(text_of(cell)) for cell in self.grid.column(roles["response"])]
        known: dict[str, int] = {}
        for spellings in (map(str, range(1, len(responses) + 1)), map(loose, responses), responses):
            known |= {spelling: k for k, spelling in enumerate(spellings)}
        owners: dict[str, int] = {}
        unknown: dict[str, list[int]] = {}
        for row, ((line, cells), text) in enumerate(zip(self.grid.rows, texts, strict=True)):
            if text not in owners:
                stem, unit = (text, "") if text in known else split_unit(text)
                owners[text] = known.get(stem, known.get(loose(stem), -1))
                if owners[text] >= 0:
                    self._note_unit(responses[owners[text]], unit, row)
            if owners[text] < 0 and not is_missing(cells[roles["value"]]):
                is_named = text in unknown or len(unknown) < _MOST_UNKNOWN
                unknown.setdefault(text if is_named else "", []).append(line)
        for text, lines in unknown.items():
            what = f"'{text[:40]}' is not a response" if text else "no known response is named"
            self.rows.warn(f"{what}, so {lines_named(lines)} cannot be used. {suggestion(text, responses)}")
        return np.array([owners[text] for text in texts], dtype=int)

    def _note_units_in_cells(self, name: str, own: Array) -> None:
        if "unit" in self.layout.roles:
            cells, seen = self.grid.column(self.layout.roles["unit"]), set()
            for row in np.flatnonzero(own).tolist():
                if cells[row] not in seen and not is_missing(cells[row]):
                    seen.add(cells[row])
                    self._note_unit(name, text_of(cells[row]), row)

    def _note_unit(self, name: str, unit: str, row: int | None = None) -> None:
        try:
            check_unit(name, unit, self.problem.unit(name))
            check_unit(name, unit, self.units.get(name, ""), "another part of the table")
        except InputError as error:
            raise InputError(error.message, () if row is None else (row,)) from None
        if unit:
            self.units.setdefault(name, unit)
