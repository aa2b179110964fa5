"""A reference model at each row of its prior, checked and remembered."""

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.residuals import Residuals
from tdopt.errors import InputError
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import evaluate
from tdopt.numerics.arrays import Array
from tdopt.numerics.effort import COSTLY_ROW
from tdopt.parallel.workers import Workers
from tdopt.problem.noise import FAMILIES
from tdopt.problem.problem import Problem

#: The means that are kept, about 80 MB.
_REMEMBERED_NUMBERS = 10_000_000
#: A costly model's means are remembered point by point in batches up to this size, as those of a design.
_FEW_POINTS = 200


class Reference:
    """``parameters`` has a row for each of the prior's, and ``shares`` their weights."""

    def __init__(
        self, problem: Problem, name: str, evaluator: Evaluator, residuals: Residuals, workers: Workers
    ) -> None:
        self.problem, self.name, self.evaluator = problem, name, evaluator
        self._residuals, self._workers = residuals, workers
        self.prior = problem.models[name].prior
        self.parameters = np.empty((1, 0)) if self.prior is None else self.prior.values
        self.shares = np.ones(1) if self.prior is None else self.prior.weights
        self._known: dict[object, Array] = {}
        self._held = 0

    def means(self, points: Array) -> Array:
        """The means (row, point, response). One that is not finite or out of range is an error."""
        if self._held > _REMEMBERED_NUMBERS:
            self._known, self._held = {}, 0
        key = points.tobytes()
        if (0, key) not in self._known:
            by_point = self.evaluator.cost > COSTLY_ROW and 0 < len(points) <= _FEW_POINTS
            self._remember((0, key), self._point_by_point(points) if by_point else self._computed(points))
        return self._known[0, key]

    def slopes(self, points: Array, factors: tuple[int, ...]) -> tuple[Array, Array]:
        """The means, and their slopes by ``factors`` (row, point, response, factor)."""
        key = (factors, points.tobytes())
        if key not in self._known:
            means, slopes = evaluate(self.evaluator, self._workers, points, self.parameters, factors)
            self._remember(key, np.concatenate([self._checked(points, means)[..., None], slopes], axis=-1))
        return self._known[key][..., 0], self._known[key][..., 1:]

    def error(self, fault: str, point: Array, row: int, response: int, advice: str) -> InputError:
        """An error about one response at one point."""
        name, place = measurement(self.problem, point, response)
        if self.prior is not None:
            values = dict(zip(self.prior.names, self.parameters[row], strict=True))
            place += f" (with {describe(values)} from its prior)"
        message = f"model '{self.name}': the response '{name}' {fault} at {place}. {advice}"
        return self.problem.error(message, "models", self.name, "responses", name)

    def _remember(self, key: object, numbers: Array) -> None:
        self._known[key] = numbers
        self._held += numbers.size + 50

    def _point_by_point(self, points: Array) -> Array:
        keys = [point.tobytes() for point in points]
        new = [index for index, key in enumerate(keys) if key not in self._known]
        if new:
            for index, means in zip(new, self._computed(points[new]).swapaxes(0, 1), strict=True):
                self._remember(keys[index], means)
        return np.stack([self._known[key] for key in keys], axis=1)

    def _computed(self, points: Array) -> Array:
        return self._checked(points, evaluate(self.evaluator, self._workers, points, self.parameters)[0])

    def _checked(self, points: Array, means: Array) -> Array:
        noise = self.problem.noise
        family = FAMILIES[noise.family]
        if not np.isfinite(means).all():
            row, point, response = np.argwhere(~np.isfinite(means))[0]
            raise self.error("is not finite", points[point], row, response, failure_advice(self.evaluator))
        if noise.family != "normal":
            beyond = np.less if family.closed else np.less_equal
            for row, point, response in np.argwhere(beyond(means, family.low) | beyond(family.high, means)):
                span = f"{'of at least' if family.closed else 'above'} {family.low:g}"
                span = f"from {family.low:g} to {family.high:g}" if family.high < np.inf else span
                advice = f"A mean of {noise.family} noise must be a number {span}."
                raise self.error(
                    f"is {means[row, point, response]:.6g}", points[point], row, response, advice
                )
        if not isinstance(noise.shape or noise.sd or 1.0, float | int):
            spreads = self._residuals.spreads(points, means)
            for row, point, response in np.argwhere(~((spreads > 0) & (spreads < np.inf))):
                name, place = measurement(self.problem, points[point], response)
                raise self.problem.error(
                    f"the noise {family.spread} of '{name}' is "
                    f"{spreads[row, point, response]:g} at {place}. "
                    "It must be above 0 everywhere: add a constant, or narrow the factors.",
                    "noise",
                    family.spread or "sd",
                )
        return means


def measurement(problem: Problem, point: Array, index: int) -> tuple[str, str]:
    """The response that the mean ``index`` of a point belongs to, and the settings of its sample in words."""
    sample, response = divmod(int(index), len(problem.responses))
    settings = problem.space.samples(point[None])[0, sample]
    return problem.responses[response], describe(problem.per_sample.space.point(settings))


def failure_advice(evaluator: Evaluator) -> str:
    """What to say after naming a point where a model has failed."""
    if evaluator.last_failure:
        return f"Its last failure: {evaluator.last_failure}"
    if evaluator.kind in ("ode", "implicit"):
        return (
            "Its equations have no solution there, or none was found. Narrow the factors, or mend the model."
        )
    return "Narrow the factors, add a constraint, or mend the formula."
