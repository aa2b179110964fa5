"""The tables that belong to a problem: priors, lists of candidates and designs."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopt.errors import InputError, listing
from tdopt.files.tables.cells import read_grid
from tdopt.files.tables.data.source import grid_in_memory
from tdopt.files.tables.headers import find_headers
from tdopt.files.tables.table import REPEATS, Table, known_words, read_table, table_from
from tdopt.files.text import FilePath
from tdopt.problem.design import Design
from tdopt.problem.models.prior import Prior
from tdopt.problem.problem import Problem
from tdopt.problem.space import Space

__all__ = ["Table", "read_candidates", "read_design", "read_design_with_warnings", "read_prior", "read_table"]

#: Weights that were written to three decimals agree with their counts to this.
_ROUNDED_WEIGHTS = 1e-3


def read_prior(
    path: FilePath, parameter_names: Sequence[str], units: Mapping[str, str] | None = None
) -> Prior:
    """Read a prior: a column for each uncertain parameter, and ``weight`` unless all rows weigh the same."""
    table = read_table(path, (), [*parameter_names, "weight"], unit=lambda name: (units or {}).get(name, ""))
    with table.placing():
        if set(table.columns) == {"weight"}:
            raise InputError(f"the prior has no column for any of the parameters {listing(parameter_names)}.")
        return Prior(table.columns)


def read_candidates(
    path: FilePath,
    factors: Mapping[str, Any] | None,
    names: Sequence[str],
    units: Mapping[str, str] | None = None,
) -> Table:
    """Read a list of candidates, whose ``settings`` a problem takes.

    It has the columns of the declared ``factors``. Without any, those of ``names`` that it has become the
    factors, and a column without numbers gives named levels.
    """
    # One by one, since together the levels may combine to more points than a space without a list may have.
    spaces = [Space({name: entry}) for name, entry in (factors or {}).items()]
    origins = {column: space.origins[column] for space in spaces for column in space.names}
    levels: dict[str, Sequence[str]] = {n: v for space in spaces for n, v in space.level_names.items()}
    optional = () if factors else names
    grid = read_grid(path, [*origins, *optional], known_words(levels, (units or {}).values()))
    levels |= dict.fromkeys(optional, ())
    return table_from(
        grid, list(origins), optional, (), levels, lambda n: (units or {}).get(origins.get(n, n), "")
    )


def read_design(path: FilePath, problem: Problem) -> Design:
    """Read a design: a column per factor, and ``weight`` or ``count`` unless all rows weigh the same."""
    return read_design_with_warnings(path, problem)[0]


def read_design_with_warnings(source: Any, problem: Problem) -> tuple[Design, list[str]]:
    """The same, with what may have been meant otherwise. ``source`` may also be a table in memory."""
    table, factors = _table(source, problem), problem.space.names
    points = {name: table.settings[name] for name in factors}
    shares = {name: column for name, column in table.columns.items() if name not in factors}
    with table.placing():
        rows = problem.space.rows(points, "the design")
        # With a cost, a design's weights are shares of the budget.
        costs = np.array(
            [float(problem.cost(problem.space.scope(row))) if problem.cost else 1.0 for row in rows]
        )
        for row in np.flatnonzero(shares.get("count", np.zeros(0)) % 1):
            raise InputError(
                f"the count {shares['count'][row]:g} is not a whole number. Head shares with 'weight'.",
                (int(row),),
            )
        designs = {
            name: Design(points, column * (costs if name == "count" else 1))
            for name, column in shares.items()
        }
        if len(designs) == 2 and not np.allclose(
            designs["weight"].weights, designs["count"].weights, atol=_ROUNDED_WEIGHTS
        ):
            raise InputError("the columns 'weight' and 'count' disagree. Keep one of them.")
        if designs:
            return designs.get("count") or designs["weight"], []
        return Design(points, costs), [
            f"{table.path}: the column '{header}' is not used, so each row is one run. "
            "If it holds numbers of runs, head it 'count'."
            for header in list(filter(REPEATS.fullmatch, table.ignored))[:1]
        ]


def _table(source: Any, problem: Problem) -> Table:
    """The design's columns and shares, with a row for each run or point."""
    space, sampling = problem.space, problem.space.sampling
    shares = [name for name in ("weight", "count") if name not in space.names]
    names = list(dict.fromkeys([*space.names, *space.per_sample.names, *shares]))
    words = known_words(space.level_names, problem.units.values())
    grid = (
        read_grid(source, names, words) if isinstance(source, str | os.PathLike) else grid_in_memory(source)
    )
    found = (
        find_headers(grid.headers, [sampling.name], [*sampling.columns, "run order", "run"])
        if sampling
        else {}
    )
    run = next((name for name in ("run order", "run") if name in found), None)
    if sampling is None or run is None or sampling.name not in found or found.keys() & set(sampling.columns):
        return table_from(grid, space.names, shares, (), space.level_names, problem.unit)
    levels = {**space.level_names, run: ()}
    return _by_run(
        table_from(grid, [run, *space.per_sample.names], (), (), levels, problem.unit), run, problem
    )


def _by_run(sheet: Table, run: str, problem: Problem) -> Table:
    """A run sheet's samples, joined by the column ``run`` into a row for each run."""
    space, sampling = problem.space, problem.space.sampling
    assert sampling is not None
    _, firsts, which, counts = np.unique(
        sheet.columns[run], return_index=True, return_inverse=True, return_counts=True
    )
    columns = {name: sheet.columns[name][firsts] for name in space.names if name not in sampling.columns}
    with sheet.placing():
        for wrong in np.flatnonzero(counts != sampling.count):
            raise InputError(
                f"this run has {counts[wrong]} samples, but those of the problem have {sampling.count}.",
                (int(firsts[wrong]),),
            )
        for name, column in columns.items():
            for row in np.flatnonzero(sheet.columns[name] != column[which]):
                raise InputError(f"'{name}' changes within a run. Give each run its own number.", (int(row),))
        times = sheet.columns[sampling.name]
        times = times[np.lexsort((times, which))].reshape(-1, sampling.count)
        for wrong in np.flatnonzero(~np.isclose(times, sampling.fixed or times, atol=0).all(axis=1)):
            raise InputError(
                f"this run is not sampled at the problem's '{sampling.name}'.", (int(firsts[wrong]),)
            )
    columns |= dict(zip(sampling.columns, times.T, strict=False))
    levels = {name: names for name, names in space.level_names.items() if name in columns}
    return Table(sheet.path, columns, tuple(sheet.lines[row] for row in firsts), sheet.ignored, levels)
