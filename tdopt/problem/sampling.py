"""How a run is sampled: at which values of one factor it is measured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdopt.errors import InputError
from tdopt.numerics.arrays import Array
from tdopt.problem.factors import Factor, FixedSamples, Levels, plain

#: A gap may fall short of the spacing by this share of it, so that 0.3 - 0.1 counts as 0.2.
_ROUNDING = 1e-9
#: Samples that must not coincide, and have no spacing, stay this share of their range apart.
_APART = 1e-6


@dataclass(frozen=True)
class Sampling:
    """Each run is measured at ``count`` values of the factor ``name``, here called its times.

    ``factor`` is that factor as one sample sees it. The times are either ``fixed``, or chosen for each
    run in the design's ``columns``, where they rise by at least ``spacing``.
    """

    name: str
    factor: Factor
    count: int
    spacing: float = 0.0
    fixed: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str, factor: Factor | FixedSamples) -> "Sampling | None":
        """The sampling that a factor asks for, if any."""
        if isinstance(factor, FixedSamples):
            return cls(name, factor.levels, len(factor.values), fixed=factor.values)
        if factor.samples is None:
            return None
        return cls(name, plain(factor), factor.samples, factor.spacing)

    def __post_init__(self) -> None:
        if self.fixed:
            return
        if isinstance(self.factor, Levels):
            if self.count > len(self.factor.values):
                raise InputError(
                    f"takes {self.count} samples at different levels, but has {len(self.factor.values)} "
                    "levels.",
                    ("samples",),
                )
            fits = self.schedules > 0
        else:
            fits = (self.count - 1) * self.spacing * (1 - 1e-14) <= self.factor.high - self.factor.low
        if not fits:
            raise InputError(
                f"cannot fit {self.count} samples, {self.spacing:g} apart, from {self.factor.low:g} to "
                f"{self.factor.high:g}. Take fewer samples, or lessen the spacing.",
                ("spacing",),
            )

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The design's columns for the chosen times: ``t_1``, ``t_2`` and so on."""
        return () if self.fixed else tuple(f"{self.name}_{k + 1}" for k in range(self.count))

    @cached_property
    def least_gap(self) -> float:
        """By how much each chosen time must exceed the one before: the spacing, or enough to differ."""
        if not isinstance(self.factor, Levels) or len(self.factor.values) < 2:
            return self.spacing
        return max(self.spacing, float(np.diff(self.factor.values).min())) * (1 - _ROUNDING)

    def apart(self) -> "Sampling":
        """This sampling with some time between any two samples, as correlated errors need."""
        if isinstance(self.factor, Levels) and self.factor.names:
            raise InputError(
                f"the samples of '{self.name}' are named, so no time lies between them.",
                ("noise", "correlation_time"),
            )
        if len(set(self.fixed)) < len(self.fixed):
            raise InputError(
                f"factor '{self.name}' repeats a sample. With a correlation_time both would have the same "
                "error: list it once.",
                ("factors", self.name, "samples"),
            )
        if isinstance(self.factor, Levels) or self.spacing:
            return self
        return replace(self, spacing=_APART * (self.factor.high - self.factor.low))

    def followers(self, times: Array) -> Array:
        """For each of the rising ``times``, the index of the first that may follow it in a run."""
        rounding = min(1e-13 * max(abs(self.factor.low), abs(self.factor.high)), self.least_gap / 2)
        return np.searchsorted(times, times + (self.least_gap - rounding))

    @cached_property
    def schedules(self) -> float:
        """In how many ways the times of one run can be chosen among levels."""
        assert isinstance(self.factor, Levels)
        followers = self.followers(np.array(self.factor.values))
        ways = np.ones(len(followers))  # to take the samples so far, by the level of the first
        for _ in range(self.count - 1):
            ways = np.r_[np.cumsum(ways[::-1])[::-1], 0.0][followers]
        return float(ways.sum())
