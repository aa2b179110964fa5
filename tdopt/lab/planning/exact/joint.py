"""Past and new runs as the points of one problem, so that the rivals can be fitted to all of them at once.

Past runs need not have the form of a design's: a response or a sample may be lost, and samples may have been
taken at other times. Three devices bring them into one.

- Where errors are independent, each sample is a point of its own.
- Where they are correlated, all runs get the same number of samples. A shorter run repeats its last sample a
  moment later, which adds next to nothing: the two errors are then all but the same.
- Where responses are missing, each has a *switch*: a further factor, 0 or 1, that multiplies its distance.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tdopt.checks import assign
from tdopt.numerics.arrays import Array
from tdopt.problem.factors import Range
from tdopt.problem.families import Divergence, Square, Term
from tdopt.problem.noise import Noise
from tdopt.problem.problem import Problem
from tdopt.problem.sampling import Sampling

#: A repeated sample follows by this share of the correlation time, and adds about that share of a distance.
_MOMENT = 1e-8


@dataclass(frozen=True, eq=False)
class PastRun:
    """One run's ``samples`` (sample, per-sample factor) in order, and what each has ``measured``."""

    samples: Array
    measured: Array


class Joint:
    """The ``problem`` to fit, and the past runs as its ``points``, some of which may be alike.

    If all the past runs are ``regular``, which gives them as points of the problem as stated, that serves.
    """

    def __init__(self, stated: Problem, runs: list[PastRun], regular: Array | None, sample: Array) -> None:
        self.stated = self.problem = stated
        self._responses, self._switches = len(stated.responses), 0
        if regular is not None:
            self.points = regular
            return
        self._moment = _MOMENT * (stated.noise.correlation_time or 0)
        if self._moment:
            assert stated.space.sampling is not None
            parts = [part for run in runs for part in _by_response(run)]
            self._count = max([stated.space.sampling.count, *(len(part.samples) for part in parts)])
        else:
            parts = [
                PastRun(s[None], m[None]) for r in runs for s, m in zip(r.samples, r.measured, strict=True)
            ]
        self._switches = 0 if all(part.measured.all() for part in parts) else self._responses
        self._width = stated.space.sample_width + (self._count - 1 if self._moment else 0)
        rows = [np.r_[self._row(part.samples), part.measured[0, : self._switches]] for part in parts]
        self.points = np.array(rows).reshape(len(rows), self._width + self._switches)
        self.problem = self._joint_problem(self._converted(sample))

    def points_of(self, points: Array, counts: Array) -> tuple[Array, Array]:
        """New runs as points of the joint problem, and how often each is measured."""
        if self.problem is self.stated:
            return points, counts
        converted = self._converted(points)
        return converted, np.repeat(counts, len(converted) // max(len(points), 1))

    def measurements(self, points: Array) -> tuple[Array, Array]:
        """The samples of some joint ``points`` (point, sample, factor), and what each has measured."""
        samples = self.problem.space.samples(points)
        measured = np.ones((*samples.shape[:2], self._responses), dtype=bool)
        if self._switches:
            samples, measured = samples[..., : -self._switches], samples[..., -self._switches :] > 0
        if self.problem is not self.stated and self._moment:
            measured[:, 1:] &= (np.diff(self.problem.space.times(points)) > 2 * self._moment)[..., None]
        return samples, measured

    def _converted(self, points: Array) -> Array:
        samples = self.stated.space.samples(points)
        if self._moment:
            rows = np.array([self._row(run) for run in samples])
        else:
            rows = samples.reshape(-1, samples.shape[-1])
        return np.c_[rows.reshape(len(rows), self._width), np.ones((len(rows), self._switches))]

    def _row(self, samples: Array) -> Array:
        """One sample as it is, or a correlated run as its settings and then its times, filled out."""
        if not self._moment:
            return samples[0]
        place = sampled_column(self.stated)
        repeats = samples[-1, place] + self._moment * np.arange(1, self._count - len(samples) + 1)
        return np.r_[np.delete(samples[0], place), samples[:, place], repeats]

    def _joint_problem(self, sample: Array) -> Problem:
        """It serves for fitting only, so a ``sample`` of the region stands for all of it."""
        stated = self.stated
        space, noise = copy(stated.space.per_sample), stated.noise
        factors, sampling = dict(space.factors), None
        if self._moment and stated.space.sampling:
            name = stated.space.sampling.name
            sampling = Sampling(
                name, Range(sample[:, len(factors) - 1 :].min() - 1, sample.max() + 1), self._count
            )
            del factors[name]
            factors |= dict.fromkeys(sampling.columns, sampling.factor)
        if self._switches:
            factors |= {_switch(name): Range(0, 1) for name in stated.responses}
            noise = _SwitchedNoise(**{each.name: getattr(noise, each.name) for each in fields(noise)})
        assign(space, factors=factors, sampling=sampling, constraints=(), candidates=sample)
        return stated.replace(space=space, noise=noise, cost=None, start=None)


def sampled_column(problem: Problem) -> int:
    """Where the sampled factor stands among the factors of one sample."""
    assert problem.space.sampling is not None
    return problem.space.per_sample.names.index(problem.space.sampling.name)


def _by_response(run: PastRun) -> list[PastRun]:
    """The run split into runs, in each of which every sample has measured the same responses."""
    patterns, which = np.unique(run.measured.T, axis=0, return_inverse=True)
    return [
        PastRun(run.samples[taken], np.tile(which.ravel() == k, (taken.sum(), 1)))
        for k, taken in enumerate(patterns)
        if taken.any()
    ]


def _switch(response: str) -> str:
    return f"whether {response} is measured"


@dataclass(frozen=True)
class _SwitchedNoise(Noise):
    """A response's terms vanish where its switch is 0."""

    def response_terms(
        self, name: str, criterion: str, factors: Mapping[str, Any], *means: Any
    ) -> list[Term]:
        switch = factors[_switch(name)]
        return [
            Square(switch * term.root)
            if isinstance(term, Square)
            else Divergence(term.a, switch * term.b + (1 - switch) * term.a, term.scale)
            for term in super().response_terms(name, criterion, factors, *means)
        ]
