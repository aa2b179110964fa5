"""Checking a solution on a finer mesh."""

import numpy as np

from tdopt.criteria.accuracy import FIRST_ACCURACY, MESH_POINTS, refined
from tdopt.criteria.discrimination import Criterion
from tdopt.search.state import Search

#: Halving stops at this many elements. An adapted mesh has its own limit.
_MOST_ELEMENTS = 400


def mesh_error(search: Search) -> float | None:
    """The error that halving every element reveals, as a multiple of what the tolerance allows.

    It is measured on the support and on a sample of the region. None if no model has an automatic mesh.
    """
    finer = _halved(search.criterion)
    if finer is search.criterion:
        return None
    points = np.concatenate([search.best.points, search.region.sample(MESH_POINTS)])
    coarse, fine = (each.sensitivity(points, search.mixture) for each in (search.criterion, finer))
    # A fifth of the tolerance, and a tenth of what a point lies below the bound: there it cannot matter.
    allowed = 0.2 * max(search.slack, 1e-3 * search.gap) + 0.1 * (search.upper - np.fmin(coarse, fine)).clip(
        min=0
    )
    return float(np.nan_to_num(np.abs(fine - coarse) / allowed, nan=np.inf).max())


def refine(search: Search, attempt: int) -> bool:
    """Start again from the best design on a finer mesh. False if the mesh cannot get finer."""
    criterion, best = search.criterion, search.best
    points = np.concatenate([best.points, search.region.sample(MESH_POINTS)])
    finer = refined(criterion, points, search.mixture, FIRST_ACCURACY / 30**attempt)
    if finer is criterion:
        finer = refined(criterion, points, search.mixture, FIRST_ACCURACY / 30 ** (attempt + 1))
    sizes = [(model.evaluator.mesh or {}).get("elements", 0) for model in criterion.models]
    if finer is criterion and max(sizes) > _MOST_ELEMENTS:
        return False
    search.remesh(_halved(criterion) if finer is criterion else finer)
    return True


def _halved(criterion: Criterion) -> Criterion:
    return criterion.remeshed(lambda model: model.evaluator.finer() or model.evaluator)
