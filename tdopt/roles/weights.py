"""The role ``weights``: the best weights against the cuts so far, and the mixture that bounds them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix

from tdopt.criteria.cuts import Cuts
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.errors import SolverError
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.roles.clock import Clock
from tdopt.roles.persistent import PersistentProgram
from tdopt.solvers.solver import Solver
from tdopt.subproblems.weights import (
    LEAST_ANCHOR,
    WeightsProgram,
    add_cuts,
    build_mixture,
    build_quadratic_weights,
    build_weights,
    values_of,
)

#: An active-set solver may fail or cycle on a nearly singular quadratic program. A firmer anchor cures that.
_ANCHORS = (LEAST_ANCHOR, 1e-4, 1e-2, 1.0)
#: A solve of one that takes longer than this is cycling.
_QUADRATIC_SECONDS = 5.0
#: The gap for a global solver in this role. The program is scaled to an optimum of about 1.
_GAP = 1e-9
#: Multipliers are taken if they are right to the eight digits that CBC prints.
_DUAL_TOLERANCE = 3e-8
#: An interior-point method leaves shares below this part of the largest where it means 0.
_TRACE = 1e-10


@dataclass(frozen=True, eq=False)
class Weighting:
    """No design on the candidates has a value above ``bound``. ``shares`` mix the cuts into ``mixture``."""

    weights: Array
    bound: float
    shares: Array
    mixture: Mixture


class Weigher:
    """Solves the linear program round after round. HiGHS gets arrays, and any other solver a Pyomo model."""

    def __init__(self, solver: Solver, clock: Clock, role: str = "weights") -> None:
        self.solver, self._clock, self._role = solver, clock, role
        self._kept = PersistentProgram(solver) if solver.name == "highs" else _KeptModel(self._solved)
        self._scale: float | None = None

    def weigh(self, cuts: Cuts) -> Weighting:
        """Solve the linear program over ``cuts``."""
        program = WeightsProgram.of(cuts, self._scale)
        self._scale = program.scale
        with self._clock.solving(self._role, self.solver):
            weights, shares, scores = self._kept.solve(program)
        weights = _normalised(weights)
        heights = program.distances @ weights
        lowest = np.full(program.objectives.shape[1], np.inf)
        np.minimum.at(lowest, program.owners, heights)
        for owner in range(len(lowest)):
            own = np.flatnonzero(program.owners == owner)
            shares[own] = _normalised(shares[own]) if shares[own].any() else own == own[heights[own].argmin()]
        mixture = cuts.mixture(shares, _normalised(scores) @ cuts.criterion.objectives)
        return Weighting(weights, program.scale * float((program.objectives @ lowest).min()), shares, mixture)

    def weigh_quadratically(self, criterion: Criterion, fit: FittedDesign) -> Array:
        """The weights on the points of ``fit`` from the quadratic program of Dette et al."""
        with self._clock.solving(self._role, self.solver):

            def solved(anchor: float) -> Array:
                model = build_quadratic_weights(criterion, fit.points, fit.weights, fit.mixture, anchor)
                return _normalised(values_of(self._solved(model, _QUADRATIC_SECONDS).weights))

            for anchor in _ANCHORS[:-1]:
                with suppress(SolverError):
                    return solved(anchor)
            return solved(_ANCHORS[-1])

    def _solved(self, model: Any, seconds: float = math.inf) -> Any:
        outcome = self.solver.solve(model, time_limit=min(self._clock.allowance, seconds), gap=_GAP)
        if outcome.objective is None:
            self._clock.check()
            check_deadline()
            raise SolverError(
                f"{self.solver.name} failed on the weights ({outcome.termination}): {outcome.message}"
            )
        return model


class _KeptModel:
    """The linear program as a Pyomo model that gains each new cut, until its points or its scale change."""

    def __init__(self, solved: Callable[[Any], Any]) -> None:
        self._solved = solved
        self._model: Any = None
        self._distances = np.empty((0, 0))

    def solve(self, program: WeightsProgram) -> tuple[Array, Array, Array]:
        """The weights, and the multipliers of the cuts and of the scores."""
        if np.array_equal(program.distances[: len(self._distances)], self._distances):
            add_cuts(self._model, program)
        else:
            self._model = build_weights(program)
            self._model.dual, self._model.interfaces = Suffix(direction=Suffix.IMPORT), {}
        model, self._distances = self._model, program.distances
        model.dual.clear()
        weights = values_of(self._solved(model).weights)
        given = [
            np.abs([model.dual.get(row, 0.0) for row in rows.values()]) for rows in (model.cuts, model.scores)
        ]
        miss = _dual_miss(program, given, model.least.value)
        if miss > _DUAL_TOLERANCE:
            # Many solvers give no multipliers, or only rough ones. The dual program has them as variables.
            dual = self._solved(build_mixture(program))
            solved = [values_of(dual.shares), values_of(dual.weights)]
            given = solved if _dual_miss(program, solved, model.least.value) < miss else given
        return weights, given[0], given[1]


def _dual_miss(program: WeightsProgram, multipliers: list[Array], optimum: float) -> float:
    """How far the multipliers of the cuts and of the scores are from solving ``build_mixture``."""
    shares, scores = multipliers
    balance = np.bincount(program.owners, shares, program.objectives.shape[1]) - scores @ program.objectives
    excess = ((shares @ program.distances).max() - optimum) / (1 + optimum)
    return float(max(abs(scores.sum() - 1), np.abs(balance).max(), excess))


def _normalised(shares: Array) -> Array:
    """Shares that sum to 1, without the traces that an interior-point method leaves."""
    if not shares.any():
        return np.full(len(shares), 1 / len(shares))
    shares = np.where(shares > _TRACE * shares.max(), shares, 0.0)
    return shares / shares.sum()
