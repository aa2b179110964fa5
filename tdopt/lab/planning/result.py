"""What ``plan`` gives back, and its run sheet."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import count
from tdopt.files.tables.data.measurements import TableUse
from tdopt.files.tables.sheets import SheetForm
from tdopt.files.text import FilePath
from tdopt.lab.analysis.report.text import table_use
from tdopt.lab.planning.text import plan_blocks
from tdopt.problem.design import Design
from tdopt.report.document import Document
from tdopt.results.base import LabResult
from tdopt.results.findings import Status
from tdopt.results.layout import Layout


@dataclass(frozen=True)
class PlannedRun:
    """A setting of the factors, how often to run it, and the ``cost`` of one run if the problem has one."""

    point: dict[str, Any]
    count: int
    cost: float | None = None


@dataclass(frozen=True)
class ComparisonPower:
    """The chance that the lack-of-fit test rejects ``rival`` if ``reference`` is true."""

    reference: str
    rival: str
    value: float
    degrees_of_freedom: int
    power: float


@dataclass(frozen=True)
class VerdictChances:
    """The shares of so many simulated ``experiments`` in which ``analyze`` names ``model``, another, or none.

    The data come from ``model``: at its own values, or at its best fit to the reference ``fitted_to``.
    """

    model: str
    fitted_to: str | None
    right: float
    wrong: float
    undecided: float
    experiments: int


@dataclass(frozen=True, kw_only=True)
class Plan(LabResult):
    """The ``runs`` to make, ``total`` in all, and their ``cost`` if the problem has one.

    ``value``, ``efficiency`` and ``power`` count the ``runs_made`` earlier too, and ``power`` is the least
    over the comparisons. ``status`` is that of the search for the optimum, or "time_limit". ``estimates``
    holds the references' parameters that came from data. ``simulation`` is empty unless it was asked for.
    """

    runs: tuple[PlannedRun, ...]
    total: int
    cost: float | None
    value: float
    efficiency: float
    power: float
    level: float
    comparisons: tuple[ComparisonPower, ...]
    simulation: tuple[VerdictChances, ...]
    optimum: float
    status: Status
    runs_made: int
    estimates: dict[str, dict[str, float]]
    seed: int
    responses: tuple[str, ...] = field(repr=False)
    # A plan holds no problem, whose functions could not be pickled. These say what its sheet and text need.
    _layout: Layout = field(repr=False, compare=False)
    _form: SheetForm = field(repr=False, compare=False)
    _samples: list[list[dict[str, Any]]] = field(repr=False, compare=False)  # of each of the runs
    _tables: tuple[TableUse, ...] = field(repr=False, compare=False)
    _is_for_power: bool = field(repr=False, compare=False)

    @property
    def design(self) -> Design:
        """The new runs as a design. With a cost, its weights are shares of what they cost."""
        return Design([run.point for run in self.runs], [run.count * (run.cost or 1) for run in self.runs])

    def sheet(self) -> list[dict[str, Any]]:
        """The settings of each run, in the random order that ``seed`` fixes.

        Where a run has samples, each sample has an entry, and "run" numbers the runs.
        """
        if not self._layout.sampled:
            return [dict(sample) for _, sample in self._rows()]
        return [{self._form.run: number, **sample} for number, sample in self._rows()]

    def write_sheet(self, path: FilePath) -> None:
        """Write the run sheet, as CSV or .xlsx. Only an empty sheet is ever overwritten."""
        self._form.write(path, [[number, *sample.values()] for number, sample in self._rows()], self.inputs)

    def _rows(self) -> list[tuple[int, dict[str, Any]]]:
        """The rows of the sheet: the number of a run, and the settings of one of its samples."""
        count(self.total * len(self._samples[0]), "the number of rows on a sheet", limits.TABLE_ROWS)
        order = np.repeat(np.arange(len(self.runs)), [run.count for run in self.runs])
        shuffled = np.random.default_rng(self.seed).permutation(order)
        return [(number, sample) for number, k in enumerate(shuffled, 1) for sample in self._samples[k]]

    def _document(self) -> Document:
        read = map(table_use, self._tables)
        return self._titled("Plan", [*read, *plan_blocks(self, self._layout, self._is_for_power)])
