"""The role ``weights``: the best weights against the cuts so far, and the mixture that bounds them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.errors import SolverError
from tdopt.numerics.criterion import Criterion
from tdopt.numerics.cuts import Cuts
from tdopt.numerics.fits import Fit, Mixture
from tdopt.problem.checks import Array
from tdopt.solvers.roles.ledger import Ledger
from tdopt.solvers.roles.persistent import PersistentProgram
from tdopt.solvers.solver import Solver
from tdopt.subproblems.weights import Game, build_mixture, build_quadratic_weights, build_weights, values_of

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

    def __init__(self, solver: Solver, ledger: Ledger, role: str = "weights") -> None:
        self.solver, self._ledger, self._role = solver, ledger, role
        self._persistent = PersistentProgram(solver) if solver.name == "highs" else None
        self._scale: float | None = None

    def weigh(self, cuts: Cuts) -> Weighting:
        """Solve the linear program over ``cuts``."""
        game = Game.of(cuts, self._scale if self._persistent else None)
        self._scale = game.scale
        if self._persistent:
            with self._ledger.solving(self._role, self.solver):
                weights, shares, scores = self._persistent.solve(game)
        else:
            weights = values_of(self._solved(build_weights(game)).weights)
            dual = self._solved(build_mixture(game))
            shares, scores = values_of(dual.shares), values_of(dual.weights)
        weights = _normalised(weights)
        heights = game.distances @ weights
        lowest = np.full(game.objectives.shape[1], np.inf)
        np.minimum.at(lowest, game.owners, heights)
        for owner in range(len(lowest)):
            own = np.flatnonzero(game.owners == owner)
            shares[own] = _normalised(shares[own]) if shares[own].any() else own == own[heights[own].argmin()]
        mixture = cuts.mixture(shares, _normalised(scores) @ cuts.criterion.objectives)
        return Weighting(weights, game.scale * float((game.objectives @ lowest).min()), shares, mixture)

    def weigh_quadratically(self, criterion: Criterion, fit: Fit) -> Array:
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
        with self._ledger.solving(self._role, self.solver):
            outcome = self.solver.solve(model, time_limit=min(self._ledger.allowance, seconds), gap=1e-9)
        if outcome.objective is None:
            self._ledger.check()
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
