"""A linear system for each row of a batch, with a symbolic matrix of fixed sparsity."""

from collections.abc import Callable
from contextlib import suppress

import casadi
import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.symbolic.kernel import Kernel

#: Up to this many multiplications, an unrolled elimination compiles quickly and outruns LAPACK.
UNROLLED_OPERATIONS = 6_000
_DENSE_ENTRIES = 1_000_000


def eliminate(matrix: casadi.SX) -> list[casadi.SX]:
    """The rows of the upper triangle that Gaussian elimination leaves, each from its pivot on.

    Rows are never exchanged, so the outcome does not depend on units.
    """
    rows = []
    for _ in range(matrix.size1()):
        rows.append(matrix[0, :])
        if matrix.size1() > 1:
            matrix = matrix[1:, 1:] - casadi.mtimes(matrix[1:, 0] / matrix[0, 0], matrix[0, 1:])
    return rows


class LinearSystems:
    """For each row of ``inputs``, the column ``finish(X)`` where ``matrix @ X = right``.

    Small or sparse systems are solved inside one kernel, and others by LAPACK. ``sizes`` holds the
    magnitude of each equation's terms, which keeps LAPACK's choice of pivots free of units.
    """

    def __init__(
        self,
        inputs: casadi.SX,
        matrix: casadi.SX,
        right: casadi.SX,
        sizes: casadi.SX,
        finish: Callable[[casadi.SX], casadi.SX],
    ) -> None:
        self._order = order = matrix.size1()
        self._entries = tuple(np.array(indices) for indices in matrix.sparsity().get_triplet())
        self._assemble = None
        if self._is_light():
            self._finish = Kernel(inputs, [finish(solve_unrolled(matrix, right))])
            #: Microseconds for one row.
            self.cost = self._finish.cost
            return
        weights = casadi.diag(1 / casadi.if_else(sizes > 1e-200, sizes, 1))
        entries = casadi.project(casadi.mtimes(weights, matrix), matrix.sparsity()).nz[:]
        self._assemble = Kernel(inputs, [casadi.vec(entries), casadi.mtimes(weights, right)])
        solution = casadi.SX.sym("solution", right.size2(), order)
        self._finish = Kernel(casadi.vertcat(inputs, casadi.vec(solution)), [finish(solution.T)])
        self.cost = self._assemble.cost + self._finish.cost + order**2 * (0.01 + 3e-5 * order)

    def __call__(self, rows: Array) -> Array:
        if self._assemble:
            size = max(1, _DENSE_ENTRIES // self._order**2)
            parts = [self._solve_dense(self._assemble, rows[i : i + size]) for i in range(0, len(rows), size)]
            rows = np.hstack([rows, np.concatenate(parts)]) if parts else rows
        return self._finish(rows)[0][:, :, 0]

    def _is_light(self) -> bool:
        filled, operations = np.zeros((self._order, self._order), dtype=bool), 0
        filled[self._entries] = True
        while filled.size and operations <= UNROLLED_OPERATIONS:
            touched = np.outer(filled[1:, 0], filled[0, 1:])
            filled, operations = filled[1:, 1:] | touched, operations + int(touched.sum())
        return operations <= UNROLLED_OPERATIONS

    def _solve_dense(self, assemble: Kernel, rows: Array) -> Array:
        entries, right = assemble(rows)
        matrices = np.zeros((len(rows), self._order, self._order))
        matrices[:, self._entries[0], self._entries[1]] = entries[:, :, 0]
        try:
            solutions = np.linalg.solve(matrices, right)
        except np.linalg.LinAlgError:
            solutions = np.full(right.shape, np.nan)
            for index, matrix in enumerate(matrices):
                with suppress(np.linalg.LinAlgError):
                    solutions[index] = np.linalg.solve(matrix, right[index])
        return solutions.reshape(len(rows), -1)


def solve_unrolled(matrix: casadi.SX, right: casadi.SX) -> casadi.SX:
    """The solution X of ``matrix @ X = right``, as expressions."""
    solution = casadi.SX(0, right.size2())
    for known, row in enumerate(reversed(eliminate(casadi.horzcat(matrix, right)))):
        rest = row[0, known + 1 :]
        if known:
            rest -= casadi.mtimes(row[0, 1 : known + 1], solution)
        solution = casadi.vertcat(rest * (1 / row[0, 0]), solution)
    return solution
