"""Measurements from all tables together, checked against the problem and joined into runs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdopt.checks import describe
from tdopt.errors import InputError
from tdopt.files.tables.data.measurements import Measurements, TableUse, read_measurements
from tdopt.files.tables.data.source import grids_of
from tdopt.files.tables.data.values import BELOW
from tdopt.files.tables.grid import lines_named
from tdopt.files.tables.units import check_unit
from tdopt.lab.analysis.replicates import replicate_groups
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES
from tdopt.problem.problem import Problem

#: Counts out of a total become a row for each trial, up to this many.
MOST_TRIALS = 5_000_000
#: The squares of larger values would overflow.
_LARGEST = 1e100
#: A setting may lie this share of its range outside it, as a corrected one does, without a warning.
_SLACK = 0.01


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

    def place(self, rows: Array, responses: Array) -> str:
        """Where some values stand, such as ``runs.csv, lines 2-5``."""
        lines, tables = self.lines[rows, responses], self.table[rows]
        named = {self.places[k]: lines_named(lines[tables == k].tolist()) for k in np.unique(tables)}
        return "; ".join(
            f"{p}, {text}" if p else text.replace("line", "data row") for p, text in named.items()
        )

    def without(self, rows: Array, responses: Array) -> "Data":
        """These data with some values missing."""
        values = self.values.copy()
        values[rows, responses] = np.nan
        return replace(self, values=values)


def gather(problem: Problem, source: Any) -> Data:
    """Data from a file, a list of files, columns by name, a data frame, or a list of rows."""
    grids = grids_of(source, [*problem.space.per_sample.names, *problem.responses])
    tables = [read_measurements(grid, problem, file) for grid, file in grids]
    _check_units(tables)
    warnings = [text for table in tables for text in (*table.warnings, *_doubts(problem, table))]
    empty, used = sum(table.empty_rows for table in tables), sum(table.use.rows for table in tables)
    if not used:
        files = ", ".join(table.grid.place for table in tables)
        raise InputError(
            "the data hold no measurements yet. Fill in the response columns.", place=files or None
        )
    if empty:
        warnings.append(f"Rows without any measurement are left out: {empty:,} of {empty + used:,}.")
    tables = [_single_trials(_checked(problem, table)) for table in tables]
    settings, values, censored, lines = (
        np.concatenate([getattr(table, part) for table in tables])
        for part in ("settings", "values", "censored", "lines")
    )
    data = arrange(problem, settings, values, censored=censored)
    origin = np.repeat(np.arange(len(tables)), [len(table.values) for table in tables])
    data = replace(data, lines=lines, table=origin, places=tuple(table.grid.place for table in tables))
    data = _in_runs(problem, data, tables)
    warnings += [
        *_changing_runs(problem, data),
        *_under_the_limit(problem, data, (data.censored != censored)),
    ]
    return replace(data, tables=tuple(table.use for table in tables), warnings=tuple(warnings))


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
    limits = np.array([problem.noise.limit_of(name) for name in problem.responses], dtype=float)
    censored = np.zeros(values.shape, dtype=int) if censored is None else censored
    under = (values < limits) & (censored == 0)
    return replace(data, values=np.where(under, limits, values), censored=np.where(under, BELOW, censored))


def _check_units(tables: Sequence[Measurements]) -> None:
    """Refuse tables that state different units for one name."""
    first: dict[str, Measurements] = {}
    for table in tables:
        for name, unit in table.units.items():
            other = first.setdefault(name, table)
            try:
                check_unit(name, unit, other.units[name], other.grid.place)
            except InputError as error:
                raise InputError(error.message, place=table.grid.at(table.grid.header_line)) from None


def _checked(problem: Problem, table: Measurements) -> Measurements:
    """Refuse what the noise cannot produce."""
    family, values, totals = FAMILIES[problem.noise.family], table.values, table.totals
    limits = np.array([problem.noise.limit_of(name) for name in problem.responses], dtype=float)
    under = f"but under {problem.noise.family} noise it"
    exact, counted = ~np.isnan(values) & (table.censored == 0) & ~(values < limits), ~np.isnan(totals)
    hint = ""
    if family.binary:
        hint = ". For counts out of a group, add a column 'total', or name it with --column total=HEADER"
    elif family.logarithmic:
        hint = ". If it lies below what can be measured, state that, as in 'noise: {limit: 0.1}'"
    with np.errstate(invalid="ignore"):
        faults = [
            (np.abs(values) > _LARGEST, "which is too large"),
            (exact & ~counted & ~family.possible(values), f"{under} {family.rule}{hint}"),
            ((table.censored != 0) & family.binary, f"{under} cannot be censored"),
            (
                (table.censored != 0) & (values < family.low + (1e-300 * ~(table.censored > 0))),
                f"{under} is no limit",
            ),
            (counted & ((totals < 1) | (totals % 1 != 0)), "but its total must be a whole number above 0"),
            (
                counted & ((values % 1 != 0) | (values < 0)),
                "but out of a total it must be a count, not a share",
            ),
            (counted & (values > totals), "which is more than its total"),
            (
                np.nancumsum(totals, axis=0) > MOST_TRIALS,
                f"and the totals pass the limit of {MOST_TRIALS:,} trials",
            ),
        ]
    for wrong, cause in faults:
        for row, k in np.argwhere(wrong & ~np.isnan(values)):
            raise InputError(
                f"column '{problem.responses[k]}' holds {values[row, k]:g}, {cause}.",
                place=table.grid.at(table.lines[row, k]),
            )
    return table


def _single_trials(table: Measurements) -> Measurements:
    """Counts out of a total, as a row with 0 or 1 for each trial."""
    if np.isnan(table.totals).all():
        return table
    totals = np.where(np.isnan(table.values), 0, np.nan_to_num(table.totals, nan=1)).astype(int)
    most = totals.max(axis=1)
    rows = np.repeat(np.arange(len(most)), most)
    trial = (np.arange(len(rows)) - np.repeat(most.cumsum() - most, most))[:, None]
    return replace(
        table,
        settings=table.settings[rows],
        values=np.where(trial < totals[rows], 1.0 * (trial < table.values[rows]), np.nan),
        censored=table.censored[rows],
        lines=table.lines[rows],
        runs=table.runs and [table.runs[row] for row in rows.tolist()],
    )


def _doubts(problem: Problem, table: Measurements) -> Iterator[str]:
    """Warn of settings outside the factors' ranges."""
    for column, (name, factor) in zip(
        table.settings.T, problem.space.per_sample.factors.items(), strict=True
    ):
        slack = _SLACK * (factor.high - factor.low) + 1e-9 * abs(factor.high)
        outside = np.flatnonzero((column < factor.low - slack) | (column > factor.high + slack))
        if len(outside):
            yield (
                f"{table.grid.at(table.lines[outside[0]].max())}: "
                f"{describe({name: column[outside[0]]})} lies outside [{factor.low:g}, {factor.high:g}]. "
                f"Such rows ({len(outside):,}) are used as they stand."
            )


def _under_the_limit(problem: Problem, data: Data, changed: Array) -> Iterator[str]:
    if changed.any():
        yield (
            f"Numbers below the noise's limit count as 'below the limit': {data.place(*np.nonzero(changed))}."
        )


def _in_runs(problem: Problem, data: Data, tables: Sequence[Measurements]) -> Data:
    """The data with their samples joined into runs, by the tables' labels. These count within one table."""
    sampling, names = problem.space.sampling, problem.space.per_sample.names
    labels = [label for table in tables for label in table.runs or [("", 0)] * len(table.values)]
    if sampling is not None:
        is_correlated = problem.noise.correlation_time is not None
        others = np.delete(data.points, names.index(sampling.name), axis=1)[data.setting].tolist()
        seen: Counter[tuple[Any, ...]] = Counter()
        numbers: dict[tuple[Any, ...], int] = {}
        runs = []
        for row, (label, table, setting) in enumerate(
            zip(labels, data.table.tolist(), data.setting, strict=True)
        ):
            if not label[0] and is_correlated:
                raise InputError(
                    "the noise has a correlation_time, so each sample needs the label of its run. Give "
                    "it in a column 'run', or name that column with --column run=HEADER.",
                    place=tables[table].grid.at(data.lines[row].max()),
                )
            # Without a label, the n-th sample at some settings is taken to come from the n-th run at them.
            key = (table, *label) if label[0] else (table, seen[table, setting], *others[row])
            seen[table, setting] += 1
            runs.append(numbers.setdefault(key, len(numbers)))
        data = replace(data, run=np.array(runs))
        if is_correlated:
            _check_times(data, data.points[data.setting, names.index(sampling.name)], tables)
    is_numbered = len(tables) == 1 and all(
        text.isdecimal() and len(text) < 10 and not k for text, k in labels
    )
    if is_numbered and len(set(labels)) == data.run.max() + 1:
        return replace(data, run_numbers=np.array([int(text) for text, _ in labels]))
    return replace(data, run_numbers=data.run + 1)


def _check_times(data: Data, times: Array, tables: Sequence[Measurements]) -> None:
    """Refuse two samples of a run at one time, whose correlation would be 1."""
    for k, column in enumerate(data.values.T):
        rows = np.flatnonzero(~np.isnan(column))
        rows = rows[np.lexsort((times[rows], data.run[rows]))]
        for row in rows[1:][(np.diff(data.run[rows]) == 0) & (np.diff(times[rows]) == 0)]:
            raise InputError(
                f"this run has two samples at {times[row]:g}. With a correlation_time they would have "
                "the same error. If they come from different runs, give each its own label.",
                place=tables[data.table[row]].grid.at(data.lines[row, k]),
            )


def _changing_runs(problem: Problem, data: Data) -> Iterator[str]:
    """Warn of a run whose samples disagree on a setting by more than a correction."""
    sampling, space = problem.space.sampling, problem.space.per_sample
    firsts = np.unique(data.run, return_index=True)[1][data.run]
    for column, (name, factor) in zip(data.points[data.setting].T, space.factors.items(), strict=True):
        rows = np.flatnonzero(np.abs(column - column[firsts]) > 4 * _SLACK * (factor.high - factor.low))
        if sampling and name != sampling.name and len(rows):
            where = data.place(rows, data.lines[rows].argmax(axis=1))
            yield f"'{name}' changes within a run: {where}. Each sample is fitted at the value beside it."
