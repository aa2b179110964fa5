"""``simulate``: what the models predict, with or without noise."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopt.checks import count
from tdopt.errors import InputError, listing, suggestion
from tdopt.files.tables.sheets import Cell, check_sheet_writable, run_column, sheet_headers, write_table
from tdopt.files.text import FilePath
from tdopt.lab.simulation.courses import KIND, Courses
from tdopt.lab.simulation.points import samples_at, samples_over
from tdopt.lab.simulation.predictions import Predictor, missing_values
from tdopt.lab.simulation.scatter import Scatter
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem, check_problem, own_files
from tdopt.report.document import Block, Document, Table
from tdopt.results.base import LabResult

#: A longer table is printed in part.
_MOST_PRINTED = 200


@dataclass(frozen=True)
class Sample:
    """The ``responses`` of one model at one ``point``, in the run with the label ``run``.

    A simulated measurement below the noise's limit is text, such as "<0.1", as on a laboratory's sheet.
    """

    point: dict[str, Any]
    responses: dict[str, Any]
    run: Any


@dataclass(frozen=True, kw_only=True)
class Simulation(LabResult):
    """The samples of each of the ``models``. ``seed`` is that of the noise, and None without noise."""

    models: dict[str, tuple[Sample, ...]]
    seed: int | None
    problem: Problem = field(repr=False, compare=False)
    curves: Any = field(repr=False, compare=False)  # Courses, which are computed when they are drawn

    def rows(self, model: str | None = None) -> list[dict[str, Any]]:
        """A row for each sample of one model, by default the first. ``analyze`` and pandas take these."""
        name = next(iter(self.models)) if model is None else model
        if name not in self.models:
            raise InputError(f"the model {name!r} was not simulated. {suggestion(name, self.models)}")
        run = sheet_headers(self.problem)[0]
        return [{run: sample.run, **sample.point, **sample.responses} for sample in self.models[name]]

    def write_table(self, path: FilePath) -> None:
        """Write a filled run sheet, as CSV or .xlsx. Several models get a column for their names."""
        check_sheet_writable(path, self.problem, self.inputs)
        named = len(self.models) > 1
        rows = [
            [*[name] * named, *map(_cell, row.values())] for name in self.models for row in self.rows(name)
        ]
        write_table(path, [*["model"] * named, *sheet_headers(self.problem)], rows, self.inputs)

    def _document(self) -> Document:
        dots = "" if self.seed is None else " The dots are simulated measurements."
        captions = {KIND: f"The lines are the models' means at their stated values.{dots}"}
        return self._titled("Simulation", self._blocks(), captions=captions)

    def _blocks(self) -> Iterator[Block]:
        problem = self.problem
        has_runs = problem.space.sampling is not None or self.seed is not None
        for name, samples in self.models.items():
            if self.seed is None:
                yield f"Model '{name}' predicts:"
            else:
                yield f"Simulated measurements under model '{name}', with the seed {self.seed}:"
            header = [problem.label(column) for column in (*samples[0].point, *samples[0].responses)]
            rows = [
                [
                    _shown(cell)
                    for cell in (*[each.run] * has_runs, *each.point.values(), *each.responses.values())
                ]
                for each in samples[:_MOST_PRINTED]
            ]
            yield Table([*[run_column(problem)] * has_runs, *header], rows)
            if len(samples) > _MOST_PRINTED:
                yield f"These are {_MOST_PRINTED} of {len(samples):,} samples. Write a table to see them all."


def simulate(
    problem: Problem, points: Any = None, *, model: str | None = None, noise: bool = False, seed: int = 0
) -> Simulation:
    """What the models predict, or with ``noise`` what a laboratory might measure.

    Args:
        problem: it may have a single model.
        points: a table as a file, columns by name, a list of rows or a data frame; or a design, a result or
            a plan. A row is one sample or one whole run. By default, a grid over the space.
        model: the one to simulate. By default, all whose parameters have values, or with noise the first.
        noise: draw measurements with the problem's noise, in place of the means.
        seed: fixes those draws.
    """
    check_problem(problem, for_design=False)
    seed = count(seed, "the seed", least=0)
    names, warnings = _chosen_models(problem, model, noise)
    samples = samples_over(problem) if points is None else samples_at(problem, points)
    warnings += samples.warnings
    space, models, measured = problem.space.per_sample, {}, None
    for name in names:
        values, notes = Predictor(problem, name).means(samples.rows)
        warnings += notes
        if noise:
            runs = np.unique(samples.runs, return_inverse=True)[1]
            values = measured = Scatter(problem, samples.rows, runs, values).draw(np.random.default_rng(seed))
        responses = _censored(problem, values) if noise else values.tolist()
        models[name] = tuple(
            Sample(space.point(row), dict(zip(problem.responses, cells, strict=True)), _label(run))
            for row, cells, run in zip(samples.rows, responses, samples.runs.tolist(), strict=True)
        )
    if noise and problem.noise.family in ("normal", "lognormal") and problem.noise.sd is None:
        warnings.append("The problem states no noise, so its sd is 1. Write, for example, noise: {sd: 0.05}.")
    return Simulation(
        name=problem.name,
        models=models,
        seed=seed if noise else None,
        problem=problem,
        warnings=tuple(warnings),
        curves=Courses(problem, names, samples.rows, measured),
        inputs=(*own_files(problem), *map(os.fspath, samples.files)),
    )


def _chosen_models(problem: Problem, model: str | None, noise: bool) -> tuple[list[str], list[str]]:
    """The names of the models to simulate, and a note on those that cannot be."""
    if model is not None:
        if not isinstance(model, str) or model not in problem.models:
            raise InputError(f"the problem has no model {model!r}. {suggestion(model, problem.models)}")
        return [model], []
    first = problem.comparisons[0].reference if problem.comparisons else next(iter(problem.models))
    ready = [name for name, each in problem.models.items() if not missing_values(each)]
    if noise or not ready:
        return [first], []
    others = [name for name in problem.models if name not in ready]
    advice = "To see one, give each parameter a value: {value: ..., bounds: [low, high]}."
    return ready, [f"Left out for lack of values: {listing(others)}. {advice}"] if others else []


def _censored(problem: Problem, values: Array) -> list[list[Any]]:
    """The measurements as cells, with text in place of those below their limit."""
    cells = values.tolist()
    for column, response in enumerate(problem.responses):
        limit = problem.noise.limit_of(response)
        for row in np.flatnonzero(values[:, column] < limit) if limit is not None else ():
            cells[row][column] = f"<{limit!r}".removesuffix(".0")
    return cells


def _label(run: Any) -> Any:
    return int(run) if isinstance(run, float) and run.is_integer() else run


def _cell(value: Any) -> Cell:
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _shown(cell: Any) -> str:
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)
