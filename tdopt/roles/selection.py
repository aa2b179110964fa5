"""Choosing each role's solver, and the form and limits in which a global one gets a model."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var, value

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.criteria.starts import screened_starts
from tdopt.errors import InputError
from tdopt.numerics.arrays import Array
from tdopt.solvers.capabilities import Needs
from tdopt.solvers.profile import Profile
from tdopt.solvers.refusals import NotReady
from tdopt.solvers.solver import Solver, choose
from tdopt.solvers.task import functions_in
from tdopt.subproblems.distance import lifted
from tdopt.subproblems.fit import build_fit
from tdopt.subproblems.point import build_point

#: A global solver's limits while the method is still on its way. What it misses then only delays the run,
#: since the check before "converged" repeats each solve to the full gap and without a limit on nodes.
PROVISIONAL: dict[str, Any] = {"gap": 1e-2, "nodes": 500}
#: Above these sizes, some hundred nodes of a global search for a point take seconds and bound nothing.
_MOST_BINARIES, _MOST_SQUARES = 40, 500
#: This far between its bounds, a parameter has no round value that would fold a function away.
_GENERIC = 0.61803
#: Bounds that follow from the start are wider by this factor, so that it lies well inside them.
_MARGIN = 1.1


def solver_for(criterion: Criterion, profile: Profile, role: str, quadratic: bool = False) -> Solver:
    """The profile's solver for ``role``. Models are built for inspection only if a choice is particular."""
    if role == "weights" or (role == "full" and criterion.region.finite):
        return choose(profile, role, Needs("quadratic" if quadratic else "linear"))
    kinds = {model.evaluator.kind for model in (criterion.rivals if role == "fit" else criterion.models)}
    evident = Needs(black_box="black box" in kinds, equations="ode" in kinds, finite=criterion.region.finite)
    unsuited = partial(_unsuited, criterion, role)
    if evident.black_box:
        return choose(profile, role, evident)
    with suppress(InputError, NotReady):  # With all the needs known, the error below says more.
        solver = choose(profile, role, evident, unsuited)
        if solver.backend.capabilities.functions is None:
            return solver
    samples = _samples(
        criterion, role, [each.low + _GENERIC * (each.high - each.low) for each in criterion.rivals]
    )

    def objection(solver: Solver) -> str | None:
        reason = next(filter(None, map(solver.objection, samples)), None)
        if reason and role != "fit":
            # The fault may lie in those made-up parameters alone.
            plausible = [_plausible(criterion, rival) for rival in criterion.rivals]
            reason = solver.objection(_samples(criterion, role, plausible)[0])
        return reason and f"cannot bound this model, because {reason}"

    return choose(profile, role, needs_of(criterion, samples), lambda each: unsuited(each) or objection(each))


def needs_of(criterion: Criterion, models: list[Any]) -> Needs:
    """What these Pyomo models ask for."""
    parts = [
        part
        for model in models
        for part in model.component_data_objects((Objective, Constraint), active=True)
    ]
    variables = [each for model in models for each in model.component_data_objects(Var) if not each.fixed]
    return Needs(
        functions=functions_in(part.expr for part in parts),
        integer=any(each.is_integer() for each in variables),
        equations=any(None in each.bounds for each in variables),
        finite=criterion.region.finite,
    )


def suited(model: Any, solver: Solver) -> Any:
    """A fit or point model in the form that ``solver`` bounds best."""
    if not (solver.backend.is_global and solver.backend.capabilities.equations):
        return model
    incumbent = value(lifted(model).objective, exception=False)
    if model.objective.is_minimizing() and isinstance(incumbent, float) and 0 < incumbent < np.inf:
        # No term is negative, so at a fit as good as the start none exceeds the start's whole sum.
        reach = _MARGIN * incumbent**0.5
        for residual in model.residuals.values():
            residual.bounds = (-reach, reach)
    return model


def _unsuited(criterion: Criterion, role: str, solver: Solver) -> str | None:
    """Why ``solver`` would add nothing but time to the built-in search for points that is listed after it."""
    if role != "point" or not solver.has_stand_in:
        return None
    region = criterion.region
    if not (solver.backend.direct or len(region.moving)):
        return "has no range to search"
    binaries = sum(len(levels) for levels in region.levels.values())
    squares = criterion.residuals.size * sum(rival.size for rival in criterion.rivals)
    if solver.backend.is_global and (binaries > _MOST_BINARIES or squares > _MOST_SQUARES):
        return "would take too long on so large a model"
    return None


def _plausible(criterion: Criterion, rival: Rival) -> Array:
    """Parameters with which ``rival`` comes near its first reference."""
    if not len(rival.low):
        return rival.low
    points = criterion.region.sample(16)[:32]
    return screened_starts(rival, points, np.ones(len(points)), trials=64, keep=1, seed=0)[1][0]


def _samples(criterion: Criterion, role: str, guesses: list[Array]) -> list[Any]:
    """Small models of the kind that ``role`` solves, with a vector of parameters for each rival."""
    points = criterion.region.sample(8)[:16][-2:]  # The first are corners, where functions often fold away.
    if role == "fit":
        weights = np.ones(len(points))
        return [
            build_fit(criterion.problem, rival, points, weights, rival.targets(points)[0], theta, 1)
            for rival, theta in zip(criterion.rivals, guesses, strict=True)
        ]
    by_rival = []
    for rival, theta in zip(criterion.rivals, guesses, strict=True):
        rows = np.flatnonzero(rival.prior_row == 0)
        by_rival.append(RivalMixture(rows, np.tile(theta, (len(rows), 1)), np.ones(len(rows))))
    return [build_point(criterion, Mixture(tuple(by_rival), criterion.objectives.max(axis=0)), points[-1], 1)]
