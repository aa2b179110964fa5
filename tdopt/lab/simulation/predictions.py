"""A model's responses at its stated values, with a check on the error of the mesh."""

from collections.abc import Iterator

import numpy as np

from tdopt.checks import describe
from tdopt.errors import listing
from tdopt.evaluators.compile import compile_model
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.models.base import BaseModel
from tdopt.problem.problem import Problem

#: A mesh aims at this share of each response's largest value, far below any noise and the digits printed.
_ACCURACY = 1e-9
#: If halving the mesh moves a response by more than this share of that value, the user is told.
_DOUBTFUL = 1e-5
#: The mesh is adapted on so many rows at most. It is checked on all.
_MESH_ROWS = 2_000


def missing_values(model: BaseModel) -> list[str]:
    """The parameters that have neither a value nor a prior."""
    known = {*model.values, *(model.prior.names if model.prior else ())}
    return [name for name in model.parameters if name not in known]


class Predictor:
    """One model of a problem. A parameter that has a prior but no value stands at the prior's mean."""

    def __init__(self, problem: Problem, name: str) -> None:
        model = problem.models[name]
        if missing := missing_values(model):
            raise problem.error(
                f"model '{name}' cannot be simulated, since it has no value for {listing(missing)}. "
                "Write {value: ..., bounds: [low, high]}.",
                *("models", name, "parameters", missing[0]),
            )
        self._problem, self._name = problem.per_sample, name
        prior = model.prior
        means = dict(zip(prior.names, prior.weights @ prior.values, strict=True)) if prior else {}
        self._from_prior = {each: mean for each, mean in means.items() if each not in model.values}
        self._evaluator = compile_model(self._problem, name, tuple(self._from_prior))

    def means(self, points: Array) -> tuple[Array, list[str]]:
        """The responses (point, response), NaN where the model fails, and what to warn of."""
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        rows = np.hstack([distinct, np.tile(list(self._from_prior.values()), (len(distinct), 1))])
        means = self._evaluator.values(rows)
        errors = np.zeros_like(means)
        if self._evaluator.finer() is not None:
            adapted = self._evaluator.adapted(thinned(rows, _MESH_ROWS), _ACCURACY * _sizes(means))
            coarse, means = adapted.values(rows), (adapted.finer() or adapted).values(rows)
            with np.errstate(invalid="ignore"):
                errors = np.nan_to_num(np.abs(means - coarse) / _sizes(means))
        return means[which.ravel()], list(self._warnings(distinct, means, errors))

    def _warnings(self, points: Array, means: Array, errors: Array) -> Iterator[str]:
        name, problem = self._name, self._problem
        if self._from_prior:
            yield f"Model '{name}' stands at the mean of its prior: {describe(self._from_prior)}."
        failed = np.argwhere(~np.isfinite(means))
        for row, column in failed[:1]:
            cause = self._evaluator.last_failure
            yield (
                f"Model '{name}' has no finite '{problem.responses[column]}' at "
                f"{describe(problem.space.point(points[row]))}. It fails at {len(set(failed[:, 0])):,} of "
                f"{len(points):,} points. {cause}"
            ).rstrip()
        if errors.max() > _DOUBTFUL:
            row, column = np.unravel_index(errors.argmax(), errors.shape)
            yield (
                f"Model '{name}' could not be integrated closely: '{problem.responses[column]}' at "
                f"{describe(problem.space.point(points[row]))} may be off by {errors.max():.1g} of its "
                "largest value."
            )


def _sizes(means: Array) -> Array:
    """Each response's largest value. One that is 0 throughout counts as large as the largest of all."""
    sizes = np.abs(np.nan_to_num(means, posinf=0, neginf=0)).max(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
