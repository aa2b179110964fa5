"""The samples at which to simulate: from a table, a design or a plan, or spread over the space."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import count, table
from tdopt.errors import InputError, listing, suggestion
from tdopt.evaluators.region import Region
from tdopt.files.tables.cells import read_grid
from tdopt.files.tables.headers import count_matches
from tdopt.files.tables.sheets import run_column
from tdopt.files.tables.table import table_from
from tdopt.numerics.arrays import Array
from tdopt.problem.design import Design
from tdopt.problem.factors import Factor, Levels, Range
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem
from tdopt.problem.settings import as_rows, settings_table
from tdopt.problem.space import Space

#: Without a table: the settings along the main factor and along each other range, and the most samples.
_ALONG, _ACROSS, _MOST_SAMPLES = 21, 3, 10_000
#: The settings along every range if constraints leave little of that grid, and the points if no grid suits.
_FINE, _SPREAD = 11, 500
#: A range that spans this ratio or more is stepped through by equal ratios.
_WIDE = 1e4


@dataclass(frozen=True, eq=False)
class Samples:
    """``rows`` in the columns of ``problem.per_sample``, and the label of each one's run."""

    rows: Array
    runs: Array
    files: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)


def samples_at(problem: Problem, points: Any) -> Samples:
    """The samples of ``points``, whose rows are either single samples or whole runs."""
    if isinstance(points, str | os.PathLike):
        return _from_file(problem, points)
    if hasattr(points, "sheet"):
        points = points.sheet()
    elif isinstance(design := getattr(points, "design", points), Design):
        points = design.points
    factors = {**problem.space.factors, **problem.space.per_sample.factors}
    measured = set(problem.responses) - set(factors)
    if isinstance(points, list | tuple) and all(isinstance(row, Mapping) for row in points):
        points = [_without(row, measured) for row in points]
    elif hasattr(points, "keys"):
        points = _without(points, measured)
    columns = settings_table(points, "the points")
    for name in columns:
        if name not in (*factors, run_column(problem), "count", "weight"):
            raise InputError(f"the points name '{name}', which is not a factor. {suggestion(name, factors)}")
        if name in problem.space.level_names:
            columns[name] = as_rows({name: columns[name]}, {name: factors[name]}, "the points")[:, 0]
        elif name != run_column(problem):
            columns[name] = table({name: columns[name]}, "the points")[name]
    return Samples(*_expanded(problem, columns))


def samples_over(problem: Problem) -> Samples:
    """A grid over the space, fine along the main factor and coarse along other ranges."""
    sampling = problem.space.sampling
    space = problem.space if sampling and sampling.fixed else problem.space.per_sample
    most = max(1, _MOST_SAMPLES // (space.sampling.count if space.sampling else 1))
    points, warnings = np.zeros((1, 0)), []
    if space.names:
        region, main = Region(space), main_factor(problem)
        listed = region.points if region.finite else _grid(region, main, most)
        if listed is not None and len(listed) <= most:
            points = listed
        else:
            points = region.sample(most if region.finite else min(most, _SPREAD))
            warnings.append(f"No grid suits this space, so these are {len(points):,} points spread over it.")
        # The main factor changes fastest, so that each of its courses stands together.
        ranks = sorted(range(len(space.names)), key=lambda column: space.names[column] == main)
        points = points[np.lexsort(points[:, ranks[::-1]].T)]
    rows, runs = _whole_runs(space, points)
    return Samples(rows, _runs_of(problem, rows) if space is not problem.space else runs, (), warnings)


def main_factor(problem: Problem) -> str:
    """The factor to draw along: the sampled one, else the time, else the one with most settings."""
    if problem.space.sampling:
        return problem.space.sampling.name
    for model in problem.models.values():
        if isinstance(model, ODEModel):
            return model.time

    def settings(name: str) -> float:
        factor = problem.space.factors[name]
        return np.inf if isinstance(factor, Range) else 0 if factor.names else len(factor.values)

    return max(problem.space.names, key=settings)


def _settings_along(factor: Factor, size: int) -> Array:
    """All levels of a factor, or ``size`` settings from one end of its range to the other."""
    if isinstance(factor, Levels):
        return np.array(factor.values)
    spaced = np.geomspace if 0 < _WIDE * factor.low <= factor.high else np.linspace
    settings = [float(f"{x:.12g}") for x in spaced(factor.low, factor.high, size)]
    return np.clip(settings, factor.low, factor.high)


def _grid(region: Region, main: str, most: int) -> Array | None:
    """The allowed points of a grid, which is finer if the constraints leave too few. None if none suits."""
    for along, across in ((_ALONG, _ACROSS), (_FINE, _FINE)):
        grids = [_settings_along(f, along if n == main else across) for n, f in region.space.factors.items()]
        if math.prod(map(len, grids)) > most:
            break
        points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
        allowed = points[region.contains(points)]
        if len(allowed) >= min(len(points), _ALONG):
            return allowed
    return None


def _from_file(problem: Problem, path: str | os.PathLike[str]) -> Samples:
    space, run = problem.space, run_column(problem)
    required = [name for name in space.names if name in space.per_sample.names]
    either = [name for name in (*space.per_sample.names, *space.names) if name not in required]
    optional = [*either, run, *(["count"] if "count" not in (*required, *problem.responses) else [])]
    grid = read_grid(path, [*required, *optional, *problem.responses])
    # Asking only for the columns that are there lets no response pass for a misspelt one of them.
    present = [name for name in optional if count_matches(grid.headers, [name])]
    optional = present if present or required else optional
    read = table_from(grid, required, optional, (), {run: (), **space.level_names}, problem.unit)
    labels = {run: read.settings[run]} if run in read.columns else {}
    unused = [header for header in read.ignored if not count_matches([header], problem.responses)]
    warnings = [f"{read.path}: no factor is named {listing(unused)}, so that is not used."] if unused else []
    with read.placing():
        return Samples(*_expanded(problem, read.columns | labels), (read.path,), warnings)


def _expanded(problem: Problem, columns: Mapping[str, Array]) -> tuple[Array, Array]:
    """The rows and runs of the samples. A ``count`` repeats a row that is a whole run."""
    space, run = problem.space, run_column(problem)
    by_sample = space.sampling is not None and space.sampling.name in columns
    names = space.per_sample.names if by_sample else space.names
    if missing := [name for name in names if name not in columns]:
        sampled = (
            f" Or give each sample a row, with a column '{space.sampling.name}'." if space.sampling else ""
        )
        raise InputError(f"the points have no column for {listing(missing)}.{'' if by_sample else sampled}")
    size = len(next(iter(columns.values())))
    points = np.column_stack([np.zeros((size, 0)), *(columns[name] for name in names)])
    _check_times(problem, names, points)
    if by_sample:
        return points, columns[run] if run in columns else _runs_of(problem, points)
    if "count" in columns and "count" not in (*names, *problem.responses):
        for row in np.flatnonzero((columns["count"] < 0) | (columns["count"] % 1 > 0)).tolist():
            raise InputError(f"the count {columns['count'][row]:g} is not a whole number of runs.", (row,))
        count(columns["count"].sum(), "the number of runs", limits.TABLE_ROWS)
        return _whole_runs(space, np.repeat(points, columns["count"].astype(int), axis=0))
    rows, runs = _whole_runs(space, points)
    return rows, columns[run][runs - 1] if run in columns else runs


def _whole_runs(space: Space, points: Array) -> tuple[Array, Array]:
    each = space.sampling.count if space.sampling else 1
    count(len(points) * each, "the number of samples", limits.TABLE_ROWS)
    return space.samples(points).reshape(len(points) * each, -1), np.repeat(np.arange(len(points)) + 1, each)


def _runs_of(problem: Problem, rows: Array) -> Array:
    """Number the runs of unlabelled samples: a run goes on while only its time changes, and rises."""
    assert problem.space.sampling is not None
    time, steps = problem.space.per_sample.names.index(problem.space.sampling.name), np.diff(rows, axis=0)
    return np.cumsum(np.r_[True, (steps[:, time] <= 0) | np.delete(steps, time, axis=1).any(axis=1)])


def _check_times(problem: Problem, names: tuple[str, ...], points: Array) -> None:
    times = {model.time for model in problem.models.values() if isinstance(model, ODEModel)}
    for row, column in np.argwhere(points < 0).tolist():
        if problem.space.origins.get(names[column], names[column]) in times:
            raise InputError(f"the time {points[row, column]:g} is negative, but runs start at 0.", (row,))


def _without(entries: Any, names: set[str]) -> dict[str, Any]:
    return {name: entries[name] for name in entries if name not in names}
