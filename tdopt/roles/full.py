"""The role ``full``: points and weights together, against the cuts so far."""

import numpy as np

from tdopt.criteria.cuts import Cuts
from tdopt.errors import SolverError
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import Clock
from tdopt.solvers.solver import Solver, trial_model
from tdopt.solvers.tally import open_tally
from tdopt.subproblems.factors import read_point
from tdopt.subproblems.full import build_full
from tdopt.subproblems.weights import values_of

#: No global solver closes this problem soon, so each solve gets this long unless the profile says otherwise.
_SECONDS = 10.0
#: An interior-point method leaves weights below this where it means 0.
_TRACE = 1e-8


def best_design(
    solver: Solver, clock: Clock, cuts: Cuts, points: Array, weights: Array
) -> tuple[Array, Array]:
    """The solver's design, or the start if it has found none that is better."""
    region = cuts.criterion.region
    with clock.solving("full", solver):
        model = build_full(cuts, points, weights, hold_levels=not solver.backend.is_global)
        start = model.least.value
        outcome = solver.solve(model, time_limit=min(clock.allowance, solver.choice.time_limit or _SECONDS))
        open_tally().note(outcome.message if outcome.termination == "failed" else None)
        if outcome.termination == "failed" and solver.solve(trial_model()).termination == "failed":
            raise SolverError(f"{solver.name} fails even on a trivial model: {outcome.message}")
    if outcome.objective is None or outcome.objective < start:
        return points, weights
    found = [read_point(block, region) for block in model.points.values()]
    points = np.array([old if new is None else new for old, new in zip(points, found, strict=True)])
    weights = values_of(model.weights)
    weights[weights < _TRACE] = 0
    return points, weights / weights.sum()
