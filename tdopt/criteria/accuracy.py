"""Getting a compiled problem ready: meshes that are fine enough, and models that are finite."""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.criteria.reference import Reference, measurement
from tdopt.criteria.rival import Rival
from tdopt.criteria.starts import spread_starts
from tdopt.errors import InputError
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import paired
from tdopt.evaluators.poles import find_pole
from tdopt.numerics.arrays import Array
from tdopt.parallel.workers import Workers
from tdopt.problem.problem import Problem

#: The first mesh aims at this share of each response's spread. The final check decides if that is enough.
FIRST_ACCURACY = 1e-7
#: A mesh is adapted to, and checked at, this many points of the region and this many parameter vectors.
MESH_POINTS, _VECTORS = 24, 4


def prepared(problem: Problem, workers: Workers | None = None) -> Criterion:
    """The problem compiled, with its references meshed and every model checked for poles."""
    try:
        with np.errstate(all="ignore"):
            criterion = _meshed(Criterion(problem, workers))
            _refuse_poles(criterion)
    except InputError as error:
        error.place = error.place or problem.error("", *error.key).place
        raise
    return criterion


def refined(criterion: Criterion, points: Array, mixture: Mixture, accuracy: float) -> Criterion:
    """The criterion on meshes that aim at ``accuracy``, a share of each response's spread, near a fit."""
    by_rival = dict(zip((rival.name for rival in criterion.rivals), mixture.by_rival, strict=True))

    def adapt(model: Reference | Rival) -> Evaluator:
        if model.evaluator.mesh is None:
            return model.evaluator
        vectors = model.parameters if isinstance(model, Reference) else by_rival[model.name].thetas
        return model.evaluator.adapted(
            paired(points, _extremes(vectors)), accuracy * response_spreads(criterion)
        )

    return criterion.remeshed(adapt)


def response_spreads(criterion: Criterion) -> Array:
    """How far each response of the references varies over the region."""
    points = criterion.region.sample(32)
    return _spreads(np.concatenate([rival.targets(points) for rival in criterion.rivals]))


def _spreads(means: Array) -> Array:
    flat = np.where(np.isfinite(means), means, 0.0).reshape(-1, means.shape[-1])
    spreads = np.maximum(np.ptp(flat, axis=0), 1e-3 * np.abs(flat).max(axis=0))
    return np.where(spreads > 0, spreads, spreads.max() or 1.0)


def _meshed(criterion: Criterion) -> Criterion:
    """A rival starts on a rough mesh: where its parameters will lie is not known yet."""
    points = criterion.region.sample(MESH_POINTS)

    def adapt(model: Reference | Rival) -> Evaluator:
        evaluator = model.evaluator
        if evaluator.mesh is None:
            return evaluator
        if isinstance(model, Reference):
            rows, accuracy = paired(points, _extremes(model.parameters)), FIRST_ACCURACY
        else:
            rows, accuracy = paired(points[::3], spread_starts(model.low, model.high, _VECTORS)), 1e-3
        for share in (1e-2, accuracy):
            evaluator = evaluator.adapted(rows, share * _spreads(evaluator.values(rows)))
        return evaluator

    return criterion.remeshed(adapt)


def _extremes(vectors: Array) -> Array:
    """A few of the vectors, among them those at each parameter's ends."""
    if len(vectors) <= _VECTORS or not vectors.size:
        return vectors[:_VECTORS]
    return vectors[np.unique(np.r_[vectors.argmin(axis=0), vectors.argmax(axis=0)])]


def _refuse_poles(criterion: Criterion) -> None:
    """A rival's pole is a fault only if its parameters do not move it."""
    region, problem = criterion.region, criterion.problem
    advice = "It divides by zero there. Narrow the factors, add a constraint, or mend the formula."
    for model in criterion.models if len(region.moving) else ():
        points = region.sample(128)
        if isinstance(model, Reference):
            for vector in _extremes(model.parameters):
                if pole := find_pole(model.evaluator, region, points, vector):
                    row = int((model.parameters == vector).all(axis=1).argmax())
                    raise model.error("is not finite", pole[0], row, pole[1], advice)
            continue
        first, second = spread_starts(model.low, model.high, 4)[::2]
        pole = find_pole(model.evaluator, region, points, first)
        again = pole and find_pole(model.evaluator, region, points, second)
        if pole and again and np.allclose(pole[0] / region.width, again[0] / region.width, rtol=0, atol=1e-9):
            name, place = measurement(problem, *pole)
            message = f"model '{model.name}': the response '{name}' is not finite at {place}. {advice}"
            raise problem.error(message, "models", model.name, "responses", name)
