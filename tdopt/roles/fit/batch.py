"""A batch of fits from given starts, and its least-squares problems on arrays."""

from dataclasses import dataclass

from tdopt.criteria.regression import MOST_FITS, DesignRegression
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.solvers.solver import Solver


@dataclass(frozen=True, eq=False)
class FitRequest:
    """The design to fit to, and how hard to try. A fit may end after ``patience`` iterations."""

    solver: Solver
    problem: Problem | None  # for backends that take a Pyomo model
    seconds: float
    points: Array
    weights: Array
    tolerance: float
    patience: int
    exhaustive: bool  # follow even a start that seems headed for the best one's minimum
    screening: bool = True  # whether a named solver may skip the starts that promise nothing new
    final: bool = False  # whether this is the last check of a design
    most_fits: int = MOST_FITS  # the local fits that are kept in a row


@dataclass(frozen=True, eq=False)
class Batch:
    """``rows`` gives each start's index in ``targets``, and in ``enough``, the values at which to stop.

    Starts that are ``warm`` are near a minimum already.
    """

    task: FitRequest
    targets: Array
    enough: Array
    rows: Array
    starts: Array
    warm: Array

    def piece(self, first: int, step: int) -> "Batch":
        """The batch of every ``step``-th row from ``first``."""
        own, span = self.rows % step == first, slice(first, None, step)
        return Batch(
            self.task,
            self.targets[span],
            self.enough[span],
            self.rows[own] // step,
            self.starts[own],
            self.warm[own],
        )


class LeastSquares(DesignRegression):
    """The least-squares problems of one batch, on arrays."""

    def __init__(self, rival: Rival, batch: Batch) -> None:
        super().__init__(rival, batch.task.points, batch.task.weights, batch.targets)
        self._rivalry, self._batch, self._task = rival, batch, batch.task
        self.enough, self.most_fits = batch.enough, batch.task.most_fits
