"""Evaluating a model at every pairing of points and parameter vectors, here or on workers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdopt.evaluators.base import Evaluator
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline, deadline, time_left
from tdopt.numerics.effort import COSTLY_ROW, LONG_BATCH
from tdopt.parallel.workers import Workers

#: How many answers a ``Memory`` holds, and the most rows in a batch that it looks at.
_REMEMBERED = 2_000


def paired(points: Array, parameters: Array) -> Array:
    """An evaluator's rows: every point for the first parameter vector, then for the second, and so on."""
    rows = np.empty((len(parameters), len(points), points.shape[1] + parameters.shape[1]))
    rows[..., : points.shape[1]] = points
    rows[..., points.shape[1] :] = parameters[:, None]
    return rows.reshape(len(parameters) * len(points), rows.shape[-1])


def evaluate(
    evaluator: Evaluator, workers: Workers, points: Array, parameters: Array, columns: tuple[int, ...] = ()
) -> tuple[Array, Array]:
    """The means (vector, point, response), and their slopes by ``columns`` along one more axis."""
    rows = paired(points, parameters)
    is_long = evaluator.cost * len(rows) * (1 + len(columns) / 4) > LONG_BATCH
    if is_long:
        check_deadline()
    if workers.parallel and is_long and evaluator.cost > COSTLY_ROW and len(rows) > 1:
        pieces = np.array_split(rows, min(workers.count, len(rows)))
        answers = send(workers, _evaluate, evaluator, evaluator, [(piece, columns) for piece in pieces])
        means, slopes = (np.concatenate(part) for part in zip(*answers, strict=True))
    else:
        means, slopes = _evaluate(evaluator, (rows, columns))
    shape = (len(parameters), len(points), means.shape[1])
    return means.reshape(shape), slopes.reshape(*shape, len(columns))


class Memory:
    """A costly model's latest answers, each for one parameter vector at one set of points."""

    def __init__(self, evaluator: Evaluator, workers: Workers) -> None:
        self._evaluator, self._workers = evaluator, workers
        self._known: dict[tuple[bytes, bytes, tuple[int, ...]], tuple[Array, Array]] = {}

    def evaluate(self, points: Array, parameters: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        """As ``evaluate``, for the vectors that are new."""
        if self._evaluator.cost <= COSTLY_ROW or not 0 < len(points) * len(parameters) <= _REMEMBERED:
            return evaluate(self._evaluator, self._workers, points, parameters, columns)
        where, known = points.tobytes(), self._known
        keys = [(where, vector.tobytes(), columns) for vector in parameters]
        if new := [k for k, key in enumerate(keys) if key not in known]:
            answers = evaluate(self._evaluator, self._workers, points, parameters[new], columns)
            for k, means, slopes in zip(new, *answers, strict=True):
                known[keys[k]], known[where, keys[k][1], ()] = (means, slopes), (means, slopes[..., :0])
        if len(known) > _REMEMBERED:
            self._known = {key: known[key] for key in keys}
        return np.stack([known[key][0] for key in keys]), np.stack([known[key][1] for key in keys])


def send(
    workers: Workers, job: Callable[[Any, Any], Any], shared: Any, evaluator: Evaluator, items: Sequence[Any]
) -> list[Any]:
    """``job(shared, item)`` on the workers. Calls to their copies of ``evaluator`` are added to its own."""
    answers = workers.map(_counted, shared, [(job, item, id(evaluator), time_left()) for item in items])
    evaluator.calls += sum(calls for _, calls, _ in answers)
    evaluator.failures += sum(failures for _, _, failures in answers)
    return [answer for answer, _, _ in answers]


def _counted(shared: Any, task: tuple[Any, Any, int, float]) -> tuple[Any, int, int]:
    job, item, original, seconds = task
    evaluator = getattr(shared, "evaluator", shared)
    calls, failures = evaluator.calls, evaluator.failures
    with np.errstate(all="ignore"), deadline(seconds):
        answer = job(shared, item)
    if id(evaluator) == original:
        return answer, 0, 0
    return answer, evaluator.calls - calls, evaluator.failures - failures


def _evaluate(evaluator: Evaluator, task: tuple[Array, tuple[int, ...]]) -> tuple[Array, Array]:
    rows, columns = task
    if columns:
        return evaluator.slopes(rows, columns)
    means = evaluator.values(rows)
    return means, np.empty((*means.shape, 0))
