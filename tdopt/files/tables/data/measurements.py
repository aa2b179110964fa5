"""Reading one table of measurements, whatever its layout, into a row for each sample."""

import os
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from tdopt.errors import InputError
from tdopt.files.tables.data.layout import Layout
from tdopt.files.tables.data.responses import Responses
from tdopt.files.tables.data.selection import Selection
from tdopt.files.tables.data.source import DECIMAL_MARKS, DataFile
from tdopt.files.tables.data.usage import TableUse, table_use, unused_columns
from tdopt.files.tables.data.values import Values, bare_number
from tdopt.files.tables.grid import Grid, lines_named, text_of
from tdopt.files.tables.numbers import Notation, level_numbers
from tdopt.files.tables.rows import with_whole_header
from tdopt.files.tables.summaries import computed_summaries, group_means
from tdopt.files.tables.units import check_unit
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem

__all__ = ["Measurements", "TableUse", "read_measurements"]


@dataclass(frozen=True, eq=False)
class Measurements:
    """The samples in one table that have a measurement.

    ``settings`` is shaped (sample, factor), and ``values`` and ``lines`` (sample, response). Each sample has
    the label of its run, which may be empty, and comes from a column of replicates, counted from 0.
    ``units`` are those that the table states.
    """

    grid: Grid
    settings: Array
    values: Values
    lines: Array
    labels: Array
    replicates: Array
    units: dict[str, str]
    use: TableUse
    empty_rows: int
    warnings: tuple[str, ...]

    def at(self, sample: int) -> str:
        """The place of a sample, for a message."""
        return self.grid.at(self.lines[sample].max())


def read_measurements(grid: Grid, problem: Problem, file: DataFile) -> Measurements:
    """Find the columns, narrow the rows down to those with a measurement, and read them."""
    layout = _layout(grid, problem, file)
    rows = Selection(layout, file.skip_hidden)
    columns = [list(map(bare_number, rows.grid.column(index))) for index in layout.numeric]
    mark = DECIMAL_MARKS.get(file.decimal or "")
    notation = Notation(columns, grid.delimiter, mark, ", or say --decimal point or comma")
    with rows.placing():
        responses = Responses(rows, notation)
        values = responses.values()
        is_measured = np.asarray(~np.isnan(values.numbers).all(axis=(1, 2)))
        rows.keep(is_measured)
        values, settings = values.take(is_measured), _settings(rows, notation)
    if grid.place and is_measured.any():
        rows.check_headings()
    if grid.place and not layout.is_long and is_measured.any():
        kept = _without_summaries(rows, settings, values)
        values, settings = values.take(kept), settings[kept]
    for text in (*layout.remarks, *unused_columns(layout)):
        rows.warn(text)

    labels = np.full(len(settings), "")
    if "run" in layout.roles:
        labels = np.array([text_of(cell)[:100] for cell in rows.grid.column(layout.roles["run"])], dtype=str)
    row, replicate, response = cells = np.nonzero(~np.isnan(values.numbers))
    keys = (
        _joining(settings, labels, response) if layout.is_long else row * values.numbers.shape[1] + replicate
    )
    _, firsts, sample = np.unique(keys, return_index=True, return_inverse=True)

    def by_sample(entries: Array, empty: float) -> Array:
        array = np.full((len(firsts), len(problem.responses)), empty)
        array[sample, response] = entries
        return array

    return Measurements(
        replace(rows.grid, rows=[]),
        settings[row[firsts]],
        Values(
            by_sample(values.numbers[cells], np.nan),
            by_sample(values.censored[cells], 0),
            by_sample(values.totals[cells], np.nan),
        ),
        by_sample(np.array([line for line, _ in rows.grid.rows], dtype=int)[row], 0),
        labels[row[firsts]],
        replicate[firsts],
        responses.units,
        table_use(layout, os.fspath(file), len(settings)),
        int(np.count_nonzero(~is_measured)),
        tuple(rows.warnings),
    )


def _layout(grid: Grid, problem: Problem, file: DataFile) -> Layout:
    factors = problem.space.per_sample.names
    for name in set(factors) & set(problem.responses):
        raise InputError(f"'{name}' is a factor and a response, so a table cannot hold both. Rename one.")
    if grid.place:
        grid = with_whole_header(
            grid, [*factors, *problem.responses, *file.headers], set(problem.units.values())
        )
    try:
        layout = Layout(grid, problem, file)
        for name, unit in layout.units():
            check_unit(name, unit, problem.unit(name))
    except InputError as error:
        error.place = grid.at(grid.header_line) if grid.place else None
        raise
    return layout


def _settings(rows: Selection, notation: Notation) -> Array:
    levels, grid = rows.layout.problem.space.level_names, rows.grid
    columns = [
        level_numbers(name, grid.column(index), levels[name])
        if name in levels
        else notation.numbers(name, grid.column(index))
        for name, index in rows.layout.factors.items()
    ]
    return np.column_stack(columns)


def _without_summaries(rows: Selection, settings: Array, values: Values) -> Array:
    """Leave out the rows that only their numbers show to be summaries. Which rows are kept."""
    numeric = [index in rows.layout.numeric for index in rows.layout.factors.values()]
    numbers = np.c_[settings[:, numeric], values.numbers.reshape(len(settings), -1)]
    found, suspected = computed_summaries(rows.grid, numbers)
    for line in suspected:
        rows.warn(f"line {line} equals the mean or sum of those above it. If it is no run, remove it.")
    if lines := group_means(rows.grid, settings, values.numbers.reshape(len(settings), -1)):
        rows.warn(
            f"{lines_named(lines)} equal the means of the replicates above them. If they are no runs, "
            "remove them."
        )
    return rows.leave_out_summaries(found)


def _joining(settings: Array, labels: Array, responses: Array) -> Array:
    """The sample of each row in long format: the n-th values of all responses at one setting make one."""
    seen: Counter[tuple[object, ...]] = Counter()
    samples: dict[tuple[object, ...], int] = {}
    keys = []
    for label, setting, response in zip(labels.tolist(), settings.tolist(), responses.tolist(), strict=True):
        keys.append(samples.setdefault((label, *setting, seen[label, *setting, response]), len(samples)))
        seen[label, *setting, response] += 1
    return np.array(keys, dtype=int)
