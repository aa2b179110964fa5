"""Errors that are correlated within a run, turned into independent terms of its distance.

The correlation exp(-|Δt|/τ) is that of an Ornstein-Uhlenbeck process, which is Markov: given the sample
before, a sample is independent of all earlier ones. Let z be the errors in units of their sd, and
ρ = exp(-Δt/τ) for the gap before sample k. Factoring the density sample by sample gives

    zᵀ R⁻¹ z = z₁² + Σ (a z_k - b z_{k-1})²,    a = 1 / √(1 - ρ²),  b = ρ a.

Under KL the two models may differ in their sd too, by the ratios q. Multiplying out the trace in the
divergence of two normal distributions, tr(R⁻¹ Q R Q) with Q = diag(q), leaves the terms of independent
samples and one more:

    ½ Σ (b q_k - b q_{k-1})².

So the root of every term is ``own * root_k - before * root_{k-1}``, and involves two neighbours at most.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.problem.families import Square, Term
from tdopt.problem.problem import Problem

#: Samples count as at least this many correlation times apart, which keeps ``a`` finite.
_LEAST_GAP = 1e-12


class Link(IntEnum):
    """How a term of one sample is tied to the same term of the sample before."""

    NONE = 0
    ERROR = 1
    SD_RATIO = 2


def sample_terms(problem: Problem, *scopes: Mapping[str, Any]) -> list[tuple[Term, Link]]:
    """The terms of one sample, from its factors and the means of the reference and of the rival."""
    terms = problem.noise.terms(problem.criterion, *scopes)
    if problem.noise.correlation_time is None or problem.space.sampling is None:
        return [(term, Link.NONE) for term in terms]
    linked: list[tuple[Term, Link]] = []
    for term in terms:
        if isinstance(term, Square):
            linked.append((term, Link.ERROR))
        else:  # Normal and lognormal noise have one such term, whose b is q².
            linked += [(term, Link.NONE), (Square((term.b / 2) ** 0.5), Link.SD_RATIO)]
    return linked


def multipliers(link: Link, a: Any, b: Any) -> tuple[Any, Any]:
    """``own`` and ``before`` for one kind of term. The first sample of a run has a = 1 and b = 0."""
    return {Link.NONE: (1.0, 0.0), Link.ERROR: (a, b), Link.SD_RATIO: (b, b)}[link]


class Correlation:
    """The multipliers of terms with these ``links``, for arrays of gaps. The terms run along a new axis."""

    def __init__(self, time: float, links: list[Link]) -> None:
        self._time = time
        self._errors, self._linked = np.equal(links, Link.ERROR), np.not_equal(links, Link.NONE)

    def multipliers(self, gaps: Array) -> tuple[Array, Array]:
        """``own`` and ``before``. A run's first sample has an infinite gap."""
        rho, a = self._rho_and_a(gaps)
        return np.where(self._linked, np.where(self._errors, a, rho * a), 1.0), self._linked * rho * a

    def slopes(self, gaps: Array) -> tuple[Array, Array]:
        """The derivatives of both by the gap: a' = -ρ² a³ / τ and b' = -ρ a³ / τ."""
        rho, a = self._rho_and_a(gaps)
        before = self._linked * -rho * a**3 / self._time * np.sign(gaps)[..., None]
        return np.where(self._errors, rho * before, before), before

    def _rho_and_a(self, gaps: Array) -> tuple[Array, Array]:
        scaled = np.maximum(np.abs(gaps) / self._time, _LEAST_GAP)[..., None]
        return np.exp(-scaled), (-np.expm1(-2 * scaled)) ** -0.5
