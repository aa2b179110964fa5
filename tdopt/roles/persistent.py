"""The weights' linear program kept alive in HiGHS, which then restarts from its last basis."""

from typing import Any

import highspy
import numpy as np

from tdopt.errors import SolverError
from tdopt.numerics.arrays import Array
from tdopt.solvers.adapters.highs import configured
from tdopt.solvers.solver import Solver
from tdopt.solvers.tally import inside_solver
from tdopt.subproblems.weights import WeightsProgram

_INFINITY = highspy.kHighsInf


class PersistentProgram:
    """The linear program of ``build_weights``, grown by a column for each new point and a row for each cut.

    Its columns are least, levels and weights, and its rows total, scores and cuts, in that order.
    """

    def __init__(self, solver: Solver) -> None:
        self._backend, self._options = solver.backend, {"presolve": "off"} | solver.options()
        self._highs: Any = None
        self._distances = np.empty((0, 0))

    def solve(self, program: WeightsProgram) -> tuple[Array, Array, Array]:
        """The weights, and the multipliers of the cuts and of the scores."""
        cuts, points = self._distances.shape
        if self._highs is None or not np.array_equal(program.distances[:cuts, :points], self._distances):
            self._restart(program)
        self._extend(program)
        for rescue in ({}, {"presolve": "on"}, {"presolve": "on", "solver": "ipm"}):
            if rescue:
                self._restart(program, rescue)
                self._extend(program)
            with inside_solver():
                self._highs.run()
            if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
        else:
            status = self._highs.modelStatusToString(self._highs.getModelStatus())
            raise SolverError(f"highs failed on the weights: {status}.")
        solution, (scores, levels) = self._highs.getSolution(), program.objectives.shape
        duals = -np.array(solution.row_dual).clip(max=0)
        return (
            np.array(solution.col_value)[1 + levels :].clip(min=0),
            duals[1 + scores :],
            duals[1 : 1 + scores],
        )

    def _restart(self, program: WeightsProgram, changes: dict[str, str] | None = None) -> None:
        self._highs = configured(self._backend, self._options | (changes or {}))
        self._distances = np.empty((0, 0))
        scores, levels = program.objectives.shape
        self._add_columns(np.zeros((1 + levels, 0)), low=-_INFINITY)
        self._highs.changeColCost(0, -1.0)
        self._add_rows(np.zeros((1, 1 + levels)), 1.0, 1.0)
        self._add_rows(np.hstack([np.ones((scores, 1)), -program.objectives]), -_INFINITY, 0.0)

    def _extend(self, program: WeightsProgram) -> None:
        (cuts, points), (scores, levels) = self._distances.shape, program.objectives.shape
        new = program.distances[:cuts, points:].T
        self._add_columns(np.hstack([np.ones((len(new), 1)), np.zeros((len(new), scores)), -new]), low=0.0)
        owners = np.eye(1 + levels)[1 + program.owners[cuts:]]
        self._add_rows(np.hstack([owners, -program.distances[cuts:]]), -_INFINITY, 0.0)
        self._distances = program.distances

    def _add_columns(self, columns: Array, low: float) -> None:
        if count := len(columns):
            bounds = np.full(count, low), np.full(count, _INFINITY)
            self._highs.addCols(count, np.zeros(count), *bounds, *_sparse(columns))

    def _add_rows(self, rows: Array, low: float, high: float) -> None:
        if count := len(rows):
            self._highs.addRows(count, np.full(count, low), np.full(count, high), *_sparse(rows))


def _sparse(lines: Array) -> tuple[int, Array, Array, Array]:
    line, place = np.nonzero(lines)
    starts = np.searchsorted(line, np.arange(len(lines)))
    return len(line), starts.astype(np.int32), place.astype(np.int32), lines[line, place]
