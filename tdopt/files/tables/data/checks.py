"""Checking measurements against their problem: what the noise can produce, the ranges and the units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdopt import limits
from tdopt.errors import InputError
from tdopt.files.tables.data.measurements import Measurements
from tdopt.files.tables.data.values import BELOW, Values
from tdopt.files.tables.units import check_unit
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES
from tdopt.problem.problem import Problem

#: The squares of larger values would overflow.
_LARGEST = 1e100
#: A setting may lie this share of its range outside it, as a corrected one does, without a warning.
_SLACK = 0.01


def limits_of(problem: Problem) -> Array:
    """The lowest value of each response that can be measured, or NaN."""
    return np.array([problem.noise.limit_of(name) for name in problem.responses], dtype=float)


def check_units(tables: Sequence[Measurements]) -> None:
    """Refuse tables that state different units for one name."""
    first: dict[str, Measurements] = {}
    for table in tables:
        for name, unit in table.units.items():
            other = first.setdefault(name, table)
            try:
                check_unit(name, unit, other.units[name], other.grid.place)
            except InputError as error:
                raise InputError(error.message, place=table.grid.at(table.grid.header_line)) from None


def check_values(problem: Problem, table: Measurements) -> None:
    """Refuse what the noise cannot produce."""
    family, values, totals = FAMILIES[problem.noise.family], table.values.numbers, table.values.totals
    side, is_counted = table.values.censored, ~np.isnan(totals)
    under, hint = f"but under {problem.noise.family} noise it", ""
    if family.binary:
        hint = ". For counts out of a group, say --column total=HEADER or --column failures=HEADER"
    elif not family.closed:
        hint = ". If it lies below what can be measured, state that, as in 'noise: {limit: 0.1}'"
    with np.errstate(invalid="ignore"):
        is_exact = (side == 0) & ~is_counted & ~(values < limits_of(problem))
        faults = [
            (np.abs(values) > _LARGEST, "which is too large"),
            (is_exact & ~family.possible(values), f"{under} {family.rule}{hint}"),
            ((side != 0) & family.binary, f"{under} cannot be censored"),
            ((side != 0) & (values < family.low), f"{under} is no limit"),
            (
                ((side == BELOW) | ((side != 0) & ~np.bool_(family.closed))) & (values == family.low),
                f"{under} is no limit",
            ),
            (is_counted & ((totals < 1) | (totals % 1 != 0)), "but its total must be a whole number above 0"),
            (
                is_counted & ((values % 1 != 0) | (values < 0)),
                "but out of a total it must be a count, not a share",
            ),
            (is_counted & (values > totals), "which is more than its total"),
            (
                np.nancumsum(totals, axis=0) > limits.TABLE_TRIALS,
                f"and the totals pass the limit of {limits.TABLE_TRIALS:,} trials",
            ),
        ]
    for is_wrong, cause in faults:
        for row, k in np.argwhere(is_wrong & ~np.isnan(values)):
            raise InputError(
                f"column '{problem.responses[k]}' holds {values[row, k]:g}, {cause}.",
                place=table.grid.at(table.lines[row, k]),
            )


def outside_ranges(problem: Problem, table: Measurements) -> Iterator[str]:
    """Warn of settings outside the factors' ranges."""
    for column, (name, factor) in zip(
        table.settings.T, problem.space.per_sample.factors.items(), strict=True
    ):
        slack = _SLACK * (factor.high - factor.low) + 1e-9 * abs(factor.high)
        outside = np.flatnonzero((column < factor.low - slack) | (column > factor.high + slack))
        if len(outside):
            yield (
                f"{table.at(outside[0])}: {name} = {column[outside[0]]:.6g} lies outside "
                f"[{factor.low:g}, {factor.high:g}]. Such rows ({len(outside):,}) are used as they stand."
            )


def single_trials(table: Measurements) -> Measurements:
    """Counts out of a total, as a row with 0 or 1 for each trial."""
    counts = table.values.numbers
    if np.isnan(table.values.totals).all():
        return table
    totals = np.where(np.isnan(counts), 0, np.nan_to_num(table.values.totals, nan=1)).astype(int)
    most = totals.max(axis=1)
    rows = np.repeat(np.arange(len(most)), most)
    trial = (np.arange(len(rows)) - np.repeat(most.cumsum() - most, most))[:, None]
    outcomes = np.where(trial < totals[rows], 1.0 * (trial < counts[rows]), np.nan)
    parts = {name: getattr(table, name)[rows] for name in ("settings", "lines", "labels", "replicates")}
    return replace(table, values=Values(outcomes, table.values.censored[rows], np.nan * outcomes), **parts)
