"""Reading one table of measurements, whatever its layout, into a row for each sample."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from tdopt.errors import InputError, listing, suggestion
from tdopt.files.tables.data.layout import Layout
from tdopt.files.tables.data.source import DECIMAL_MARKS, DataFile
from tdopt.files.tables.data.values import Values, bare_number, censoring_flags, read_values
from tdopt.files.tables.grid import Cell, Grid, lines_named, text_of
from tdopt.files.tables.headers import loose, split_unit
from tdopt.files.tables.numbers import Notation, is_missing, level_numbers
from tdopt.files.tables.rows import content_rows, with_whole_header
from tdopt.files.tables.spreadsheets import unguarded
from tdopt.files.tables.summaries import computed_summaries, labelled_summaries
from tdopt.files.tables.table import REPEATS
from tdopt.files.tables.units import check_unit
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES
from tdopt.problem.problem import Problem


@dataclass(frozen=True)
class TableUse:
    """What was read from one table: how many ``rows``, and the headers of the ``columns`` for each name.

    ``file`` is empty for data in memory. ``unused`` are the other columns that hold something.
    """

    file: str
    sheet: str | None
    rows: int
    columns: dict[str, tuple[str, ...]]
    unused: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Measurements:
    """A table's samples. ``settings`` is shaped (sample, factor), and the other arrays (sample, response).

    ``values``, ``censored`` and ``totals`` are as in ``Values``. ``runs`` holds each sample's label and the
    number of its column of replicates, if the table has labels. ``units`` are those that it states.
    """

    grid: Grid
    settings: Array
    values: Array
    censored: Array
    totals: Array
    lines: Array
    runs: list[tuple[str, int]] | None
    units: dict[str, str]
    use: TableUse
    empty_rows: int
    warnings: tuple[str, ...]


def read_measurements(grid: Grid, problem: Problem, file: DataFile) -> Measurements:
    """The samples in a grid that have a measurement."""
    names = [*problem.space.per_sample.names, *problem.responses]
    for name in set(problem.space.per_sample.names) & set(problem.responses):
        raise InputError(f"'{name}' is a factor and a response, so a table cannot hold both. Rename one.")
    if grid.place:
        chosen = [header for headers in file.columns.values() for header in headers if not header.isdigit()]
        grid = with_whole_header(grid, [*names, *chosen], set(problem.units.values()))
    try:
        layout = Layout(grid, problem, file)
        for name, unit in layout.units():
            check_unit(name, unit, problem.unit(name))
    except InputError as error:
        error.place = grid.at(grid.header_line) if grid.place else None
        raise
    return _Reader(layout, file).read()


class _Reader:
    """Narrows a grid down to the rows that are samples, and notes in ``warnings`` what it leaves out."""

    def __init__(self, layout: Layout, file: DataFile) -> None:
        self.layout, self.problem, self.file = layout, layout.problem, file
        self.levels = self.problem.space.per_sample.level_names
        self.numeric = [index for name, index in layout.factors.items() if name not in self.levels]
        self.numeric += layout.value_columns
        settings = [*layout.factors.values(), *layout.roles.values()]
        self.grid = content_rows(
            layout.grid,
            [*settings, *layout.flags.values(), *layout.value_columns],
            set(settings) - set(layout.value_columns),
            has_slack=True,
        )
        self.warnings = list(self.grid.remarks)
        self.units: dict[str, str] = {}

    def read(self) -> Measurements:
        layout = self.layout
        for remark in layout.remarks:
            self._warn(remark)
        self._leave_out_hidden()
        spared = {*layout.factors.values(), layout.roles.get("response"), layout.roles.get("unit")}
        spared = (spared - set(self.numeric)) | layout.ignored
        self._leave_out_summaries(labelled_summaries(self.grid, self.numeric, spared - {None}))  # type: ignore[arg-type]
        self._fill_in_runs()
        self._leave_out_events()
        columns = [list(map(bare_number, self.grid.column(index))) for index in self.numeric]
        mark = DECIMAL_MARKS.get(self.file.decimal or "")
        self.notation = Notation(columns, self.grid.delimiter, mark, ", or say --decimal point or comma")
        with self._placing():
            values = self._values()
        before = len(self.grid.rows)
        made = np.any([~np.isnan(each.numbers) for columns in values for each in columns], axis=0)
        values = self._keep(made, values)
        with self._placing():
            settings = self._settings()
        if self.grid.place and not layout.is_long and made.any():
            numeric = [name not in self.levels for name in layout.factors]
            numbers = np.column_stack([settings[:, numeric], *(v.numbers for each in values for v in each)])
            found, suspected = computed_summaries(self.grid, numbers)
            kept = self._leave_out_summaries(found)
            settings, values = settings[kept], _taken(values, kept)
            for line in suspected:
                self._warn(
                    f"line {line} equals the mean or sum of those above it. If it is no run, remove it."
                )
        return self._samples(settings, values, before - int(made.sum()))

    def _warn(self, text: str) -> None:
        self.warnings.append(f"{self.grid.place}: {text}" if self.grid.place else text[0].upper() + text[1:])

    @contextmanager
    def _placing(self) -> Iterator[None]:
        """Place an InputError at the row that is its key."""
        try:
            yield
        except InputError as error:
            error.place = self.grid.at(self.grid.rows[int(error.key[0])][0]) if error.key else self.grid.place
            raise

    def _keep(self, kept: Array, values: list[list[Values]]) -> list[list[Values]]:
        self.grid = replace(self.grid, rows=[self.grid.rows[row] for row in np.flatnonzero(kept).tolist()])
        return _taken(values, kept)

    def _leave_out_hidden(self) -> None:
        hidden = [line for line, _ in self.grid.rows if line in self.grid.hidden]
        if hidden and self.file.skip_hidden:
            if len(hidden) == len(self.grid.rows):
                raise InputError("all rows are hidden, so --skip-hidden leaves none.", place=self.grid.place)
            self._keep(np.array([line not in self.grid.hidden for line, _ in self.grid.rows]), [])
            self._warn(f"hidden rows are left out: {lines_named(hidden)}.")
        elif hidden:
            self._warn(f"hidden rows are used: {lines_named(hidden)}. --skip-hidden leaves them out.")

    def _leave_out_summaries(self, summaries: dict[int, str]) -> Array:
        kept = np.array([line not in summaries for line, _ in self.grid.rows])
        if summaries:
            labels = listing(dict.fromkeys(summaries.values()), most=4)
            advice = "If a label misleads, set its column aside with --ignore."
            if not kept.any():
                raise InputError(
                    f"every row is a summary ({labels}). Give the single measurements. {advice}",
                    place=self.grid.at(next(iter(summaries))),
                )
            self._keep(kept, [])
            self._warn(f"summaries are no runs, and are left out: {lines_named(list(summaries))} ({labels}).")
        return kept

    def _fill_in_runs(self) -> None:
        """Let a run's settings, where they are written only once, count for all of its samples."""
        sampling, label = self.problem.space.sampling, self.layout.roles.get("run")
        if sampling is None or label is None:
            return
        columns = [index for name, index in self.layout.factors.items() if name != sampling.name]
        known: dict[tuple[str, int], Cell] = {}
        for _, cells in self.grid.rows:
            for index in columns if text_of(cells[label]) else ():
                if text_of(cells[index]):
                    known.setdefault((text_of(cells[label]), index), cells[index])
                else:
                    cells[index] = known.get((text_of(cells[label]), index), "")

    def _leave_out_events(self) -> None:
        """Leave out the rows that NONMEM's columns EVID and MDV mark as doses or as not measured."""
        roles = self.layout.roles

        def is_set(cells: list[Cell], role: str) -> bool:
            cell = cells[roles[role]] if role in roles else ""
            return not is_missing(cell) and bool(text_of(cell).strip("0.,"))

        if "event" in roles or "missing" in roles:
            marked = [
                is_set(cells, "event") or (is_set(cells, "missing") and not is_set(cells, "cens"))
                for _, cells in self.grid.rows
            ]
            lines = [line for (line, _), is_marked in zip(self.grid.rows, marked, strict=True) if is_marked]
            if lines:
                self._keep(~np.array(marked), [])
                self._warn(
                    f"EVID or MDV marks {lines_named(lines)} as no measurement. Doses are the problem's."
                )

    def _settings(self) -> Array:
        columns = [
            level_numbers(name, self.grid.column(index), self.levels[name])
            if name in self.levels
            else self.notation.numbers(name, self.grid.column(index))
            for name, index in self.layout.factors.items()
        ]
        return np.column_stack(columns)

    def _role(self, role: str) -> Array:
        """The numbers in the column with this role, or NaN."""
        index = self.layout.roles.get(role)
        if index is None:
            return np.full(len(self.grid.rows), np.nan)
        return self.notation.numbers(self.grid.title(index), self.grid.column(index), may_be_blank=True)

    def _values(self) -> list[list[Values]]:
        """For each response, its columns. In long format these are empty in the other responses' rows."""
        layout, problem, grid = self.layout, self.problem, self.grid
        is_binary, totals = FAMILIES[problem.noise.family].binary, self._role("total")
        owners = self._owners() if layout.is_long else None
        values: list[list[Values]] = []
        for k, (name, columns) in enumerate(layout.responses.items()):
            own = np.ones(len(grid.rows), dtype=bool) if owners is None else owners == k
            flags, limits = self._flags(name) * own, self._role("limit")
            if (limit := problem.noise.limit_of(name)) is not None:
                limits = np.where(np.isnan(limits), limit, limits)
            values.append([])
            for index in columns:
                cells = [cell if is_own else "" for cell, is_own in zip(grid.column(index), own, strict=True)]
                read = read_values(grid.title(index), cells, self.notation, flags, limits, is_binary)
                values[-1].append(replace(read, totals=np.where(np.isnan(read.totals), totals, read.totals)))
                for row in np.flatnonzero(np.isnan(values[-1][-1].totals) & ~np.isnan(read.numbers)).tolist():
                    if "total" in layout.roles:
                        raise InputError(
                            f"column '{grid.title(layout.roles['total'])}' is empty in this row.", (row,)
                        )
                    break
            self._note_units(name, "unit", own)
        return values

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
        index, responses = self.layout.roles["response"], self.problem.responses
        texts = [unguarded(text_of(cell)) for cell in self.grid.column(index)]
        known = {str(k + 1): k for k in range(len(responses))} | {
            loose(n): k for k, n in enumerate(responses)
        }
        known |= {name: k for k, name in enumerate(responses)}
        owners = {}
        for text in dict.fromkeys(texts):
            stem, unit = (text, "") if text in known else split_unit(text)
            owners[text] = known.get(stem, known.get(loose(stem), -1))
            if owners[text] >= 0:
                self._note_unit(responses[owners[text]], unit, texts.index(text))
                continue
            lines = [
                line
                for (line, cells), each in zip(self.grid.rows, texts, strict=True)
                if each == text and not is_missing(cells[self.layout.roles["value"]])
            ]
            if lines and len(self.warnings) < 20:
                what = f"'{text[:40]}' is not a response" if text else "no response is named"
                self._warn(f"{what}, so {lines_named(lines)} cannot be used. {suggestion(text, responses)}")
        return np.array([owners[text] for text in texts], dtype=int)

    def _note_units(self, name: str, role: str, own: Array) -> None:
        if role in self.layout.roles:
            cells = self.grid.column(self.layout.roles[role])
            for unit, row in _firsts(cells, np.flatnonzero(own).tolist()).items():
                self._note_unit(name, "" if is_missing(unit) else unit, row)

    def _note_unit(self, name: str, unit: str, row: int | None = None) -> None:
        try:
            check_unit(name, unit, self.problem.unit(name))
            check_unit(name, unit, self.units.get(name, ""), "another part of the table")
        except InputError as error:
            raise InputError(error.message, () if row is None else (row,)) from None
        if unit:
            self.units.setdefault(name, unit)

    def _samples(self, settings: Array, values: list[list[Values]], empty_rows: int) -> Measurements:
        layout, grid = self.layout, self.grid
        with self._placing():
            for name, unit in layout.units():
                self._note_unit(name, unit)
        labels = list(map(text_of, grid.column(layout.roles["run"]))) if "run" in layout.roles else None
        width = max(map(len, values))
        # Arrays of (row, column of replicates, response).
        numbers, censored, totals = np.full((3, len(grid.rows), width, len(values)), np.nan)
        for k, columns in enumerate(values):
            for j, each in enumerate(columns):
                numbers[:, j, k], censored[:, j, k], totals[:, j, k] = (
                    each.numbers,
                    each.censored,
                    each.totals,
                )
        rows, replicates, responses = np.nonzero(~np.isnan(numbers))
        keys = _joining(settings, labels, responses) if layout.is_long else rows * width + replicates
        _, firsts, samples = np.unique(keys, return_index=True, return_inverse=True)

        def gathered(entries: Array, empty: float) -> Array:
            array = np.full((len(firsts), len(values)), empty)
            array[samples, responses] = entries
            return array

        cells = rows, replicates, responses
        runs = labels and [
            (labels[row], j) for row, j in zip(rows[firsts], replicates[firsts].tolist(), strict=True)
        ]
        use = self._use()
        return Measurements(
            replace(grid, rows=[]),
            settings[rows[firsts]],
            gathered(numbers[cells], np.nan),
            gathered(censored[cells], 0),
            gathered(totals[cells], np.nan),
            gathered(np.array([line for line, _ in grid.rows], dtype=int)[rows], 0),
            runs or None,
            self.units,
            use,
            empty_rows,
            tuple(self.warnings),
        )

    def _use(self) -> TableUse:
        """The record of what was read. Columns that may have been meant to be read get a warning."""
        layout, title = self.layout, self.grid.title
        unexpected = list(map(title, layout.unexpected()))
        for header in list(filter(REPEATS.fullmatch, unexpected))[:1]:
            unexpected.remove(header)
            advice = "Give each measurement its own row, not their mean or sum."
            if FAMILIES[self.problem.noise.family].binary:
                advice = f"If it holds the number of trials, say --column total={header}."
            self._warn(f"the column '{header}' is not used, so each row is one run. {advice}")
        if unexpected:
            name = self.problem.responses[0]
            self._warn(
                f"the numbers under {listing(unexpected)} are not used. To read replicates, say "
                f"--column {name}=HEADER,HEADER. To set a column aside, say --ignore HEADER."
            )
        columns = {name: [index] for name, index in layout.factors.items()} | layout.responses
        columns |= {role: [index] for role, index in layout.roles.items() if role not in (*columns, "value")}
        columns |= {f"cens:{name}": [index] for name, index in layout.flags.items()}
        return TableUse(
            self.file.__fspath__(),
            self.grid.sheet,
            len(self.grid.rows),
            {name: tuple(map(title, indices)) for name, indices in columns.items()},
            tuple(map(title, layout.unused())),
        )


def _firsts(cells: list[Cell], rows: list[int]) -> dict[str, int]:
    """The first of ``rows`` in which each distinct text stands."""
    firsts: dict[str, int] = {}
    for row in rows:
        firsts.setdefault(text_of(cells[row]), row)
    return firsts


def _taken(values: list[list[Values]], kept: Array) -> list[list[Values]]:
    return [[Values(v.numbers[kept], v.censored[kept], v.totals[kept]) for v in each] for each in values]


def _joining(settings: Array, labels: list[str] | None, responses: Array) -> Array:
    """The sample of each row in long format: the n-th values of all responses at one setting make one."""
    seen: Counter[tuple[object, ...]] = Counter()
    samples: dict[tuple[object, ...], int] = {}
    keys = []
    for row, (setting, response) in enumerate(zip(settings.tolist(), responses.tolist(), strict=True)):
        where = (labels[row] if labels else "", *setting)
        keys.append(samples.setdefault((*where, seen[*where, response]), len(samples)))
        seen[*where, response] += 1
    return np.array(keys, dtype=int)
