"""Gaussian elimination on a sparse matrix, as steps of a program.

Several matrices with one pattern are solved at once: an entry is a column that holds a real number first,
if its length is odd, and then complex numbers as pairs of their real and imaginary parts.
"""

import heapq
from collections.abc import Iterable, Sequence
from typing import Any

import casadi
import numpy as np

from tdopt.numerics.deadline import check_deadline
from tdopt.symbolic.programs.program import Program, Slots

Entry = tuple[int, int]


class Elimination:
    """The order of the pivots for a pattern of ``entries``, and the entries that this order fills.

    Pivots stay on the diagonal, so the outcome does not depend on units. Unless an ``order`` is given,
    each is the one that causes the fewest updates (Markowitz's rule). An ``OverflowError`` says that there
    would be more than ``most_updates``.
    """

    def __init__(
        self, size: int, entries: Iterable[Entry], most_updates: float, order: Sequence[int] | None = None
    ) -> None:
        right: list[set[int]] = [set() for _ in range(size)]
        below: list[set[int]] = [set() for _ in range(size)]
        for i, j in entries:
            if i != j:
                right[i].add(j)
                below[j].add(i)
        rank = None if order is None else dict(zip(order, range(size), strict=True))

        def merit(k: int) -> int:
            return len(right[k]) * len(below[k]) if rank is None else rank[k]

        #: For each pivot in order, the rows below it and the columns to its right that are not empty.
        self.pivots: dict[int, tuple[list[int], list[int]]] = {}
        self.updates = 0
        queue = sorted((merit(k), k) for k in range(size))
        while queue:
            listed, k = heapq.heappop(queue)
            if k in self.pivots or listed != merit(k):
                continue
            check_deadline()
            self.updates += len(below[k]) * len(right[k])
            if self.updates > most_updates:
                raise OverflowError
            self.pivots[k] = sorted(below[k]), sorted(right[k])
            for i in below[k]:
                right[i] = (right[i] | right[k]) - {i, k}
            for j in right[k]:
                below[j] = (below[j] | below[k]) - {j, k}
            for changed in below[k] | right[k]:
                heapq.heappush(queue, (merit(changed), changed))

        #: The entries of L and of U, each in the order in which a solve needs them.
        self.lower = _pairs((i, k) for k, (rows, _) in self.pivots.items() for i in rows)
        self.upper = _pairs((k, j) for k, (_, columns) in reversed(self.pivots.items()) for j in columns)
        filled = np.concatenate([np.arange(size).repeat(2).reshape(-1, 2), self.lower, self.upper])
        #: Where each entry is kept. The diagonal comes first.
        self.places = np.zeros((size, size), dtype=np.int32)
        self.places[filled[:, 0], filled[:, 1]] = np.arange(len(filled))
        self.count = len(filled)


class SparseLU:
    """A matrix in ``entries``, which ``factorise`` turns into L·D·U with ones on the diagonals of L and U."""

    def __init__(self, program: Program, elimination: Elimination, width: int) -> None:
        self._program, self._elimination = program, elimination
        self.entries = program.new(elimination.count, width)
        #: After ``factorise``, the reciprocals of the pivots.
        self.diagonal = self.entries[: len(elimination.pivots)]

    def at(self, rows: Any, columns: Any) -> Slots:
        """The entries at these rows and columns, one in each line."""
        return self.entries[self._elimination.places[rows, columns]].reshape(-1, self.entries.shape[1])

    def factorise(self) -> None:
        program, elimination = self._program, self._elimination
        # A pivot that updates nothing, as in a triangular matrix, can wait and share its steps with others.
        waiting = []
        for k, (rows, columns) in elimination.pivots.items():
            if not rows or not columns:
                waiting.append(k)
                continue
            program.do(_invert, target=self.diagonal[k])
            program.do(_scale, target=self.at(rows, k), factor=self.diagonal[k])
            i, j = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
            program.do(_subtract, target=self.at(i, j), left=self.at(i, k), right=self.at(k, j))
        program.do(_invert, target=self.diagonal[waiting])
        lower, upper = elimination.lower[np.isin(elimination.lower[:, 1], waiting)], elimination.upper
        pivots = np.concatenate([lower[:, 1], upper[:, 0]])
        program.do(_scale, target=self.at(*np.concatenate([lower, upper]).T), factor=self.diagonal[pivots])

    def solve(self, right: Slots) -> None:
        """Replace ``right`` by the solution. If its lines are narrower, the leading matrices are used."""
        program, width = self._program, right.shape[1]
        i, k = self._elimination.lower.T
        program.do(_subtract, target=right[i], left=self.at(i, k)[:, :width], right=right[k])
        program.do(_scale, target=right, factor=self.diagonal[:, :width])
        i, k = self._elimination.upper.T
        program.do(_subtract, target=right[i], left=self.at(i, k)[:, :width], right=right[k])


def _pairs(entries: Iterable[Entry]) -> Slots:
    return np.array(list(entries), dtype=np.int32).reshape(-1, 2)


def _product(left: casadi.SX, right: casadi.SX) -> casadi.SX:
    a, b = casadi.vertsplit(left), casadi.vertsplit(right)
    parts = [a[0] * b[0]] * (len(a) % 2)
    for k in range(len(a) % 2, len(a), 2):
        parts += [a[k] * b[k] - a[k + 1] * b[k + 1], a[k] * b[k + 1] + a[k + 1] * b[k]]
    return casadi.vertcat(*parts)


def _invert(target: casadi.SX) -> dict[str, Any]:
    a = casadi.vertsplit(target)
    parts = [1 / a[0]] * (len(a) % 2)
    for k in range(len(a) % 2, len(a), 2):
        inverse_square = 1 / (a[k] ** 2 + a[k + 1] ** 2)
        parts += [a[k] * inverse_square, -a[k + 1] * inverse_square]
    return {"target": casadi.vertcat(*parts)}


def _scale(target: casadi.SX, factor: casadi.SX) -> dict[str, Any]:
    return {"target": _product(target, factor)}


def _subtract(target: casadi.SX, left: casadi.SX, right: casadi.SX) -> dict[str, Any]:
    return {"target": target - _product(left, right)}
