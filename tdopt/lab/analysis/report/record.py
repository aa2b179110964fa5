"""The end of the page: all that is needed to repeat the analysis, or to check it without any other file."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from tdopt.formulas.rules import Rule
from tdopt.lab.analysis.estimation import fitting_bounds, without_prior
from tdopt.lab.analysis.judge import Judge
from tdopt.problem.problem import Problem, own_files
from tdopt.report.document import Block, Section, Table
from tdopt.version import __version__

#: The page lists the measurements up to so many rows. The checksums identify any longer table.
_MOST_ROWS = 500
_CHECKSUM_DIGITS = 16


def record(judge: Judge) -> Iterator[Section]:
    """The models, the noise, the methods, the files and the measurements."""
    problem = judge.likelihood.problem
    for name in problem.models:
        yield f"Model '{name}'", list(_model(problem, name))
    yield "Noise and methods", [_noise(judge), _methods(judge)]
    yield "Files", list(_files(problem, judge.likelihood.data.files))
    yield "Measurements", list(_measurements(judge))


def _model(problem: Problem, name: str) -> Iterator[Block]:
    model = problem.models[name]
    if equations := model.equations():
        yield Table(["quantity", "formula"], equations, (0, 1))
    else:
        yield f"It is given in Python, as a {type(model).__name__}."
    bounds, values = fitting_bounds(model), without_prior(model).values
    rows = [
        [problem.label(each), "fitted", *(f"{end:.10g}" for end in bounds[each]), ""]
        if each in bounds
        else [problem.label(each), "held", "", "", ""]
        for each in model.parameters
    ]
    for row, each in zip(rows, model.parameters, strict=True):
        stated = model.values.get(each) if each in bounds else values.get(each)
        row[-1] = "" if stated is None else f"{stated:.10g}"
    if rows:
        yield Table(["parameter", "role", "lower bound", "upper bound", "stated value"], rows, (0, 1))


def _noise(judge: Judge) -> str:
    likelihood = judge.likelihood
    noise, spread = likelihood.problem.noise, likelihood.family.spread
    text = f"The noise is {noise.family}"
    if spread and likelihood.stated:
        text += f", with the {spread} {_by_response(getattr(noise, spread))}"
    text += " on the logarithmic scale." if likelihood.family.logarithmic and likelihood.stated else "."
    if judge.is_estimated:
        best = judge.estimates[judge.best]
        size = np.sqrt(judge.dispersion(judge.best)) * best.scale
        what = (
            "Its size is estimated, as a multiple of that"
            if likelihood.stated
            else "One sd for all responses is estimated"
        )
        sources = [
            (size, f"the residuals of '{judge.best}'"),
            (np.sqrt(judge.variance or np.nan), "the replicates"),
        ]
        found = " and ".join(f"{value:.4g} from {source}" for value, source in sources if np.isfinite(value))
        text += f" {what}: {found}." if found else " Its size is not known."
    if noise.correlation_time is not None:
        text += f" Within a run, errors have the correlation exp(-|Δt|/{noise.correlation_time:g})."
    if noise.limit is not None:
        text += f" The lowest value that can be measured is {_by_response(noise.limit)}."
    return text


def _by_response(entry: Any) -> str:
    if isinstance(entry, Mapping):
        return ", ".join(f"{Rule(each).text} for {name}" for name, each in entry.items())
    return Rule(entry).text


def _methods(judge: Judge) -> str:
    return (
        f"tdopt {__version__} fitted each model by maximum likelihood, with a global search within its "
        "bounds. Lack of fit compares a model with a free mean for each group of replicates. "
        f"Tests are at the level {judge.level:g}. Standard errors come from the Fisher information, and "
        "intervals from the profile likelihood. "
        f"The weights are those of {'AICc' if judge.is_estimated else 'AIC'}."
    )


def _files(problem: Problem, data: tuple[str, ...]) -> Iterator[Block]:
    files = [("problem", path) for path in own_files(problem)] + [("data", path) for path in data]
    if files:
        rows = [[role, path, _checksum(path)] for role, path in files]
        yield Table(["part", "file", f"SHA-256, first {_CHECKSUM_DIGITS} digits"], rows, (0, 1, 2))
    if absent := ["the problem"] * (not problem.source) + ["the data"] * (not data):
        yield f"Given in Python: {' and '.join(absent)}."


def _checksum(path: str) -> str:
    # A pipe cannot be read again.
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:_CHECKSUM_DIGITS]
    return "-"


def _measurements(judge: Judge) -> Iterator[Block]:
    """The values as they were read. The trials from one line of a table are counted together again."""
    problem, data = judge.likelihood.problem.per_sample, judge.likelihood.data
    lines = data.lines.max(axis=1)
    firsts = np.arange(len(lines))
    if judge.likelihood.family.binary:
        firsts = np.flatnonzero((np.diff(lines, prepend=-1) != 0) | (np.diff(data.table, prepend=-1) != 0))
    sums = np.add.reduceat(np.nan_to_num(data.values), firsts)
    counts = np.add.reduceat(1 * ~np.isnan(data.values), firsts)
    has_runs, has_tables = judge.likelihood.problem.space.sampling is not None, len(data.places) > 1
    rows = []
    for row, own_sums, own_counts in zip(firsts[:_MOST_ROWS], sums, counts, strict=False):
        point = problem.space.point(data.points[data.setting[row]])
        values = [
            f"{total:g} of {count}"
            if count > 1
            else f"{['', '>', '<'][int(side)]}{total:.10g}"
            if count
            else ""
            for total, count, side in zip(own_sums, own_counts, data.censored[row], strict=True)
        ]
        own_lines = ", ".join(map(str, sorted(set(data.lines[row].tolist()) - {0})))
        rows.append(
            [
                *[data.places[data.table[row]]] * has_tables,
                own_lines,
                *[str(data.run_numbers[row])] * has_runs,
                *(value if isinstance(value, str) else f"{value:.10g}" for value in point.values()),
                *values,
            ]
        )
    header = [*["table"] * has_tables, "line" if data.files else "row", *["run"] * has_runs]
    yield Table(
        [*header, *map(problem.label, (*problem.space.names, *problem.responses))], rows, (0,) * has_tables
    )
    if len(firsts) > _MOST_ROWS:
        yield f"These are the first {_MOST_ROWS:,} of {len(firsts):,} rows."
