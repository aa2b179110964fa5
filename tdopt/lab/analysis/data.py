"""Measurements from all tables together, checked against the problem and joined into runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdopt.errors import InputError, listing
from tdopt.files.tables.data.checks import check_units, check_values, limits_of, outside_ranges, single_trials
from tdopt.files.tables.data.measurements import read_measurements
from tdopt.files.tables.data.runs import changing_runs, run_numbers, runs_of
from tdopt.files.tables.data.source import grids_of
from tdopt.files.tables.data.usage import TableUse
from tdopt.files.tables.data.values import BELOW
from tdopt.files.tables.grid import lines_named
from tdopt.lab.analysis.replicates import replicate_groups
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Data:
    """A row for each sample that has a measurement: at ``points[setting[row]]``, in the run ``run[row]``.

    ``values`` (row, response) is NaN where nothing was measured. Where ``censored`` is -1 or 1 it holds the
    limit, below or above which the value lies. Points with the same ``group`` are replicates.
    ``lines`` (row, response) and ``table`` (row) say where each value stands, and ``run_numbers`` (row) what
    the user calls its run.
    """

    points: Array
    group: Array
    setting: Array
    values: Array
    censored: Array
    run: Array
    run_numbers: Array
    lines: Array
    table: Array
    places: tuple[str, ...] = ("",)
    tables: tuple[TableUse, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(table.file for table in self.tables if table.file))

    @property
    def is_pooled(self) -> bool:
        """Whether some replicates differ a little in their settings."""
        return bool(self.group.max() + 1 < len(self.points))

    def place(self, rows: Array, responses: Array) -> str:
        """Where some values stand, such as ``runs.csv, lines 2-5``."""
        lines, tables = self.lines[rows, responses], self.table[rows]
        named = {self.places[k]: lines_named(lines[tables == k].tolist()) for k in np.unique(tables)}
        return "; ".join(
            f"{p}, {text}" if p else text.replace("line", "data row") for p, text in named.items()
        )

    def at(self, points: Array) -> "Data":
        """The data at some of their points, given by rising indices. None of these are replicates."""
        rows = np.flatnonzero(np.isin(self.setting, points))
        by_row = ("values", "censored", "run", "run_numbers", "lines", "table")
        parts = {name: getattr(self, name)[rows] for name in by_row}
        setting = np.searchsorted(points, self.setting[rows])
        return replace(
            self, points=self.points[points], group=np.arange(len(points)), setting=setting, **parts
        )

    def without(self, rows: Array, responses: Array) -> "Data":
        """These data with some values missing."""
        values = self.values.copy()
        values[rows, responses] = np.nan
        return replace(self, values=values)


def gather(problem: Problem, source: Any) -> Data:
    """Data from a file, a list of files, columns by name, a data frame, or a list of rows."""
    grids = grids_of(source, problem)
    tables = [read_measurements(grid, problem, file) for grid, file in grids]
    check_units(tables)
    empty, used = sum(table.empty_rows for table in tables), sum(table.use.rows for table in tables)
    if not used:
        files = ", ".join(table.grid.place for table in tables) or None
        raise InputError("the data hold no measurements yet. Fill in the response columns.", place=files)
    warnings: list[str] = []
    runs: list[Array] = []
    for index, table in enumerate(tables):
        check_values(problem, table)
        warnings += [*table.warnings, *outside_ranges(problem, table)]
        tables[index] = table = single_trials(table)
        own = runs_of(problem, table)
        warnings += changing_runs(problem, table, own)
        runs.append(own + sum(map(len, runs)))  # A label counts within its own table.
    if empty:
        warnings.append(f"Rows without any measurement are left out: {empty:,} of {empty + used:,}.")
    censored = np.concatenate([table.values.censored for table in tables])
    data = arrange(
        problem,
        np.concatenate([table.settings for table in tables]),
        np.concatenate([table.values.numbers for table in tables]),
        np.concatenate(runs),
        censored,
    )
    data = replace(
        data,
        run_numbers=run_numbers(tables[0], data.run) if len(tables) == 1 else data.run_numbers,
        lines=np.concatenate([table.lines for table in tables]),
        table=np.repeat(np.arange(len(tables)), list(map(len, runs))),
        places=tuple(table.grid.place for table in tables),
        tables=tuple(table.use for table in tables),
    )
    if absent := [
        name for name, column in zip(problem.responses, data.values.T, strict=True) if np.isnan(column).all()
    ]:
        warnings.append(f"The data hold no measurement of {listing(absent)}.")
    if (data.censored != censored).any():
        where = data.place(*np.nonzero(data.censored != censored))
        warnings.append(f"Numbers below the noise's limit count only as lying below it: {where}.")
    return replace(data, warnings=tuple(warnings))


def arrange(
    problem: Problem, settings: Array, values: Array, runs: Array | None = None, censored: Array | None = None
) -> Data:
    """Data from arrays with a row for each sample. Without ``runs``, each is a run of its own."""
    points, firsts, setting = np.unique(settings + 0.0, axis=0, return_index=True, return_inverse=True)
    rows = np.arange(len(settings))
    run = rows if runs is None else np.unique(runs, return_inverse=True)[1]
    lines = np.broadcast_to(rows[:, None] + 1, values.shape)
    group = replicate_groups(problem, settings)[firsts]
    data = Data(points, group, setting.ravel(), values, np.zeros(0), run, run + 1, lines, 0 * rows)
    return with_values(problem, data, values, censored)


def with_values(problem: Problem, data: Data, values: Array, censored: Array | None = None) -> Data:
    """The same samples with other values. One below the noise's limit counts as censored there."""
    limits = limits_of(problem)
    censored = np.zeros(values.shape, dtype=int) if censored is None else censored
    under = (values < limits) & (censored == 0)
    return replace(data, values=np.where(under, limits, values), censored=np.where(under, BELOW, censored))
