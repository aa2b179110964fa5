"""Fitted parameters as arrays: the local fits of a design, and mixtures of parameter vectors."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdopt.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class LocalFits:
    """One rival's local fits, ordered by row and then by value. Every row has at least one."""

    rows: Array
    thetas: Array
    values: Array

    @cached_property
    def leading(self) -> Array:
        """Whether each is the best of its row."""
        return np.concatenate([[True], self.rows[1:] != self.rows[:-1]])

    def best(self) -> "LocalFits":
        """The best fit of each row."""
        return self if self.leading.all() else self.take(self.leading)

    def take(self, chosen: Array) -> "LocalFits":
        return LocalFits(self.rows[chosen], self.thetas[chosen], self.values[chosen])

    def joined(self, other: "LocalFits") -> "LocalFits":
        """These fits and then the others, not yet in order."""
        return LocalFits(*pooled([self, other]), np.concatenate([self.values, other.values]))


@dataclass(frozen=True, eq=False)
class RivalMixture:
    """Parameter vectors of one rival, with ``shares`` that sum to 1 in each row."""

    rows: Array
    thetas: Array
    shares: Array

    def take(self, chosen: Array) -> "RivalMixture":
        return RivalMixture(self.rows[chosen], self.thetas[chosen], self.shares[chosen])


@dataclass(frozen=True, eq=False)
class Mixture:
    """Parameter vectors with shares for each rival, and the ``emphasis`` on each comparison.

    The largest distance that it mixes, over the region, bounds the value of every design.
    """

    by_rival: tuple[RivalMixture, ...]
    emphasis: Array


@dataclass(frozen=True, eq=False)
class FittedDesign:
    """A design with the rivals fitted to it. ``mixture`` holds the best fits alone."""

    points: Array
    weights: Array
    local_fits: tuple[LocalFits, ...]
    comparison_values: Array
    value: float
    mixture: Mixture
    #: Sentences on why a global search may have missed a better fit, so that ``value`` is too high.
    doubts: tuple[str, ...] = ()


#: Rows and parameter vectors to start fits from, for each rival.
Starts = tuple[LocalFits | RivalMixture, ...]


def pooled(parts: Iterable[LocalFits | RivalMixture]) -> tuple[Array, Array]:
    """The rows and the parameter vectors of all ``parts``."""
    listed = list(parts)
    return np.concatenate([part.rows for part in listed]), np.concatenate([part.thetas for part in listed])
