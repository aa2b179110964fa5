"""The weighted least-squares fit of a rival to a reference."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Expression, Objective, Var, quicksum

from tdopt.checks import count, number
from tdopt.criteria.accuracy import FIRST_ACCURACY, prepared, refined
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.criteria.starts import screened_starts
from tdopt.errors import InputError
from tdopt.evaluators.sampled import measurement_keys
from tdopt.numerics.arrays import Array
from tdopt.problem.design import Design
from tdopt.problem.noise import Square
from tdopt.problem.problem import Problem
from tdopt.subproblems.arguments import vector
from tdopt.subproblems.distance import Scope, distance, embedded, lifted, run_terms


def fit_model(
    problem: Problem,
    design: Design,
    *,
    regulariser: float = 0.0,
    start: Mapping[str, float] | None = None,
    comparison: int = 0,
    prior_row: int = 0,
) -> ConcreteModel:
    """Minimise Σ (w_i + regulariser) d(x_i, θ) over the rival's parameters θ, for one comparison.

    After a solve, ``model.parameters[name]`` is the fit and ``model.value`` that sum. Without ``start``
    the parameters start at the best of a small sample.
    """
    count(comparison, "comparison", len(problem.comparisons) - 1, least=0)
    if number(regulariser, "regulariser") < 0:
        raise InputError(f"regulariser must be 0 or more, not {regulariser:g}.")
    criterion = prepared(problem).alone(comparison)
    rival = criterion.rivals[0]
    row = count(prior_row, "prior_row", rival.size - 1, least=0)
    points, weights = design.arrays(problem.space)
    weights = weights + regulariser
    with np.errstate(all="ignore"):
        if start is not None or not len(rival.low):
            theta = vector(rival, start or {})
        else:
            theta = screened_starts(rival, points, weights, trials=64, keep=1, seed=0)[1][row]
        guess = Mixture((RivalMixture(np.array([row]), theta[None], np.ones(1)),), criterion.objectives[0])
        rival = refined(criterion, points, guess, FIRST_ACCURACY).rivals[0]
        scale = rival.distances(points, np.array([row]), theta[None])[0] @ weights
        return lifted(build_fit(problem, rival, points, weights, rival.targets(points)[row], theta, scale))


def build_fit(
    problem: Problem,
    rival: Rival,
    points: Array,
    weights: Array,
    targets: Array,
    start: Array,
    scale: float,
) -> ConcreteModel:
    """The fit to ``targets`` (point, response). The objective is the sum divided by ``scale``."""
    scale = float(scale) if 0 < scale < np.inf else 1.0
    model, terms = _with_parameters(rival, start), []
    for k, factors, reference, means in _experiments(model, problem, rival, points, weights, targets):
        terms.append(distance(problem, factors, reference, means, weights[k] / scale))
    model.objective = Objective(expr=quicksum(terms))
    model.value = Expression(expr=scale * model.objective.expr)
    return model


def build_projected_fit(
    problem: Problem,
    rival: Rival,
    points: Array,
    weights: Array,
    targets: Array,
    start: Array,
    scale: float,
) -> ConcreteModel | None:
    """The fit with its offsets, such as an intercept, solved for in closed form and without their bounds.

    Its optimum is never above the fit's, and a global solver has fewer variables to branch on. None if
    there is no offset inside its bounds at ``start``.
    """
    offsets = rival.evaluator.offsets & (rival.low < start) & (start < rival.high)
    if not (rival.residuals.affine and offsets.any()):
        return None
    model, roots, used = _with_parameters(rival, start), [], weights > 0
    for name in np.array(rival.evaluator.free)[offsets]:
        model.unit[str(name)].fix()
    for _, *scopes in _experiments(model, problem, rival, points, weights, targets):
        roots += [term.root for term in run_terms(problem, *scopes) if isinstance(term, Square)]
    sizes = np.repeat(np.sqrt(weights[used] / scale), rival.residuals.size)
    slopes = rival.linearised(points[used], targets[None, used], start[None])[1].reshape(len(sizes), -1)
    basis = np.linalg.qr(slopes[:, offsets] * sizes[:, None], mode="complete")[0]
    # A triangular basis of what the offsets cannot reach repeats each residual less often.
    rest = np.linalg.qr(basis[:, offsets.sum() :].T, mode="r") * sizes
    rows = [
        quicksum(c * root for c, root in zip(row, roots, strict=True) if c)
        for row in np.asarray(rest).tolist()
    ]
    model.objective = Objective(expr=quicksum(row**2 for row in rows))
    return model


def _with_parameters(rival: Rival, start: Array) -> ConcreteModel:
    names, width = rival.evaluator.free, rival.high - rival.low
    model = ConcreteModel("fit")
    unit = ((start - rival.low) / width).clip(0, 1).tolist()
    model.unit = Var(list(names), bounds=(0, 1), initialize=dict(zip(names, unit, strict=True)))
    ends = zip(names, rival.low.tolist(), width.tolist(), strict=True)
    model.parameters = Expression(
        list(names), initialize={n: low + span * model.unit[n] for n, low, span in ends}
    )
    return model


def _experiments(
    model: Any, problem: Problem, rival: Rival, points: Array, weights: Array, targets: Array
) -> Iterator[tuple[int, Scope, Scope, Scope]]:
    """For each point with a weight: its index, its factors, and the two models' means there."""
    parameters = {name: each.expr for name, each in model.parameters.items()}
    for k in np.flatnonzero(weights).tolist():
        factors = problem.space.scope(points[k])
        reference = dict(zip(measurement_keys(problem), targets[k].tolist(), strict=True))
        yield k, factors, reference, embedded(model, rival.evaluator, factors | parameters)
