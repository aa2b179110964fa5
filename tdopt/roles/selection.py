"""What each role's subproblem asks of a solver, for a given problem."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var, value

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.criteria.starts import screened_starts
from tdopt.numerics.arrays import Array
from tdopt.solvers.capabilities import Needs
from tdopt.solvers.profile import Profile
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
    models = criterion.rivals if role == "fit" else criterion.models
    black_box = any(model.evaluator.kind == "black box" for model in models)
    if black_box or all(choice.backend.direct for choice in profile.roles.get(role, ())):
        return choose(profile, role, Needs(black_box=black_box, finite=criterion.region.finite))
    samples = _samples(
        criterion, role, [each.low + _GENERIC * (each.high - each.low) for each in criterion.rivals]
    )

    def objection(solver: Solver) -> str | None:
        if role == "point" and solver.has_stand_in and (reason := _unsuited(criterion, solver)):
            return reason
        reason = next(filter(None, map(solver.objection, samples)), None)
        if reason and role != "fit":
            # The fault may lie in those made-up parameters alone.
            plausible = [_plausible(criterion, rival) for rival in criterion.rivals]
            reason = solver.objection(_samples(criterion, role, plausible)[0])
        return reason and f"cannot bound this model, because {reason}"

    return choose(profile, role, needs_of(criterion, samples), objection)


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


def _unsuited(criterion: Criterion, solver: Solver) -> str | None:
    """Why ``solver`` would add nothing but time to the built-in search for points."""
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
    points = criterion.region.sample(8)[:16]
    if role == "fit":
        return [
            build_fit(
                criterion.problem,
                each,
                points[-2:],
                np.ones(2)[: len(points)],
                each.targets(points[-2:])[0],
                theta,
                1,
            )
            for each, theta in zip(criterion.rivals, guesses, strict=True)
        ]
    by_rival = []
    for rival, theta in zip(criterion.rivals, guesses, strict=True):
        rows = np.flatnonzero(rival.prior_row == 0)
        by_rival.append(RivalMixture(rows, np.tile(theta, (len(rows), 1)), np.ones(len(rows))))
    return [build_point(criterion, Mixture(tuple(by_rival), criterion.objectives.max(axis=0)), points[-1], 1)]
