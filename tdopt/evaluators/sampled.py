"""A model of one sample, as a model of the whole run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopt.evaluators.base import Evaluator
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem
from tdopt.problem.space import Space


def measurement_keys(problem: Problem) -> tuple[str, ...]:
    """A distinct name for each of ``problem.measurements``, such as ``A[2]``, as ``embed`` uses them."""
    if problem.space.sampling is None:
        return problem.responses
    return tuple(f"{name}[{k // len(problem.responses) + 1}]" for k, name in enumerate(problem.measurements))


def sample_columns(space: Space, columns: tuple[int, ...]) -> tuple[tuple[int, ...], Array]:
    """The columns of a sample's row that the ``columns`` of a run's row set, and which sets which.

    The second is 1 at (sample, one of the former, one of the latter) where the two hold the same value. By
    the chain rule, it turns a sample's slopes into the run's.
    """
    width = max(len(space.names), *(column + 1 for column in columns), 0)
    origin, units = space.samples(np.zeros((1, width))), space.samples(np.eye(width)[list(columns)])
    links = np.moveaxis(units - origin, 0, -1)
    used = np.flatnonzero(links.any(axis=(0, 2)))
    return tuple(used.tolist()), links[:, used]


class SampledEvaluator(Evaluator):
    """Expands each run into a row for each of its samples, which the evaluator ``of_sample`` answers.

    A run's responses are those of ``problem.measurements``: all of its first sample, then of the second.
    """

    def __init__(self, problem: Problem, of_sample: Evaluator) -> None:
        sampling = problem.space.sampling
        assert sampling is not None
        self._problem, self._space, self._count = problem, problem.space, sampling.count
        self.of_sample = of_sample
        self.kind, self.free, self.linear = of_sample.kind, of_sample.free, of_sample.linear
        self.precision = of_sample.precision
        self.cost = of_sample.cost_of_samples(sampling.count, sampling.name)
        self._columns: dict[tuple[int, ...], tuple[tuple[int, ...], Array]] = {}

    def values(self, rows: Array) -> Array:
        return self._by_run(self.of_sample.values(self._samples(rows)))

    def slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        if columns not in self._columns:
            self._columns[columns] = sample_columns(self._space, columns)
        own, links = self._columns[columns]
        values, slopes = self.of_sample.slopes(self._samples(rows), own)
        slopes = slopes.reshape(len(rows), self._count, *slopes.shape[1:])
        # Picked and masked rather than multiplied, so that a slope that is not finite spoils no other.
        picked = slopes[..., links.any(axis=0).argmax(axis=0)] if columns else slopes
        slopes = np.where(links.sum(axis=1)[:, None] > 0, picked, 0.0)
        values = self._by_run(values)
        return values, slopes.reshape(*values.shape, len(columns))

    def embed(self, block: Any, scope: Mapping[str, Any]) -> dict[str, Any]:
        samples = self.of_sample.embed_samples(block, self._space.sample_scopes(scope))
        means = [sample[name] for sample in samples for name in self._problem.responses]
        return dict(zip(measurement_keys(self._problem), means, strict=True))

    @property
    def offsets(self) -> Array:
        return self.of_sample.offsets

    def denominators(self, rows: Array) -> Array:
        return self._by_run(self.of_sample.denominators(self._samples(rows)))

    def breaks(self, rows: Array) -> Array:
        return self.of_sample.breaks(self._samples(rows))

    def adapted(self, rows: Array, accuracy: Array) -> Evaluator:
        # The scale of a response is its largest over the run: one sample alone may hardly vary.
        by_response = np.asarray(accuracy).reshape(-1, len(self._problem.responses)).max(axis=0)
        adapted = self.of_sample.adapted(self._samples(rows), by_response)
        return self if adapted is self.of_sample else SampledEvaluator(self._problem, adapted)

    def finer(self) -> Evaluator | None:
        finer = self.of_sample.finer()
        return finer and SampledEvaluator(self._problem, finer)

    @property
    def mesh(self) -> dict[str, Any] | None:
        return self.of_sample.mesh

    @property
    def calls(self) -> int:
        return self.of_sample.calls

    @calls.setter
    def calls(self, calls: int) -> None:
        self.of_sample.calls = calls

    @property
    def failures(self) -> int:
        return self.of_sample.failures

    @failures.setter
    def failures(self, failures: int) -> None:
        self.of_sample.failures = failures

    @property
    def last_failure(self) -> str:
        return self.of_sample.last_failure

    @last_failure.setter
    def last_failure(self, cause: str) -> None:
        self.of_sample.last_failure = cause

    def _samples(self, rows: Array) -> Array:
        samples = self._space.samples(rows)
        return samples.reshape(-1, samples.shape[-1])

    def _by_run(self, by_sample: Array) -> Array:
        return by_sample.reshape(len(by_sample) // self._count, self._count * by_sample.shape[1])


def of_sample(evaluator: Evaluator) -> Evaluator:
    """The evaluator that takes the rows of ``problem.per_sample``, on the same mesh."""
    return evaluator.of_sample if isinstance(evaluator, SampledEvaluator) else evaluator
