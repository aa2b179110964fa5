"""The role ``weights``: the best weights against the cuts so far, and the mixture that bounds them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.criteria.cuts import Cuts
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.errors import SolverError
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import Clock
from tdopt.roles.persistent import PersistentProgram
from tdopt.solvers.solver import Solver
from tdopt.subproblems.weights import (
    WeightsProgram,
    build_mixture,
    build_quadratic_weights,
    build_weights,
    values_of,
)

#: An active-set solver may fail or cycle on a nearly singular quadratic program. A firmer anchor cures that.
_ANCHORS = (1e-7, 1e-4, 1e-2, 1.0)
_QUADRATIC_SECONDS = 5.0


@dataclass(frozen=True, eq=False)
class Weighting:
    """No design on the candidates has a value above ``bound``. ``shares`` mix the cuts into ``mixture``."""

    weights: Array
    bound: float
    shares: Array
    mixture: Mixture


class Weigher:
    """HiGHS keeps one program alive. Any other solver gets it as a Pyomo model, and its dual as another."""

    def __init__(self, solver: Solver, clock: Clock, role: str = "weights") -> None:
        self.solver, self._clock, self._role = solver, clock, role
        self._persistent = PersistentProgram(solver) if solver.name == "highs" else None
        self._scale: float | None = None

    def weigh(self, cuts: Cuts) -> Weighting:
        """Solve the linear program over ``cuts``."""
        program = WeightsProgram.of(cuts, self._scale if self._persistent else None)
        self._scale = program.scale
        if self._persistent:
            with self._clock.solving(self._role, self.solver):
                weights, shares, scores = self._persistent.solve(program)
        else:
            weights = values_of(self._solved(build_weights(program)).weights)
            dual = self._solved(build_mixture(program))
            shares, scores = values_of(dual.shares), values_of(dual.weights)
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
        for anchor in _ANCHORS:
            model = build_quadratic_weights(criterion, fit.points, fit.weights, fit.mixture, anchor)
            try:
                return _normalised(values_of(self._solved(model, _QUADRATIC_SECONDS).weights))
            except SolverError:
                if anchor == _ANCHORS[-1]:
                    raise
        return fit.weights

    def _solved(self, model: Any, seconds: float = math.inf) -> Any:
        with self._clock.solving(self._role, self.solver):
            outcome = self.solver.solve(model, time_limit=min(self._clock.allowance, seconds), gap=1e-9)
        if outcome.objective is None:
            self._clock.check()
            raise SolverError(
                f"{self.solver.name} failed on the weights ({outcome.termination}): {outcome.message}"
            )
        return model


def _normalised(shares: Array) -> Array:
    """Shares that sum to 1, without the traces that an interior-point method leaves."""
    if not shares.any():
        return np.full(len(shares), 1 / len(shares))
    shares = np.where(shares > 1e-10 * shares.max(), shares, 0.0)
    return shares / shares.sum()
