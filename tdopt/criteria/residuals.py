"""Every distance as a sum of squares, so that one least-squares method serves all noise families."""

from typing import Any

import casadi
import numpy as np

from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.noise import Square, Term
from tdopt.problem.problem import Problem
from tdopt.symbolic.casadi_ops import algebra, power
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.translate import Translator


class Residuals:
    """Maps points (n, factor) and two models' means (..., n, response) to residuals (..., n, term)."""

    def __init__(self, problem: Problem) -> None:
        scopes = [symbols(names) for names in (problem.space.names, problem.responses, problem.responses)]
        x, reference, rival = (casadi.SX.sym("z", len(scope)) for scope in scopes)
        z = casadi.vertcat(x, reference, rival)
        leaves = [variable for scope in scopes for variable in scope.values()]
        translate = Translator(algebra(), zip(leaves, casadi.vertsplit(z), strict=True))
        terms = problem.noise.terms(problem.criterion, *scopes)
        roots = casadi.vertcat(*(_root(term, translate) for term in terms))
        by_rival = casadi.jacobian(roots, rival)
        spreads = [translate(problem.noise.spread(name, *scopes[:2])) for name in problem.responses]

        self.size = len(terms)
        #: Whether the residuals are affine in the rival's means.
        self.affine = all(isinstance(t, Square) for t in terms) and not casadi.depends_on(by_rival, rival)
        self._factors = x.numel()
        self._scales = None
        if self.affine and by_rival.is_constant():
            self._scales = np.diag(casadi.evalf(by_rival).full()).copy()
        else:
            self._values = Kernel(z, [roots])
            self._slopes = Kernel(z, [roots, casadi.jacobian(roots, z)])
        self._spreads = Kernel(z, [casadi.SX(casadi.vertcat(*spreads))])

    def __call__(self, points: Array, reference: Array, rival: Array) -> Array:
        if self._scales is not None:
            return (rival - reference) * self._scales
        rows, shape = _stacked(points, reference, rival)
        return self._values(rows)[0].reshape(*shape, self.size)

    def distances(self, points: Array, reference: Array, rival: Array) -> Array:
        """The sums of squares (..., n), infinite where the rival has failed."""
        residuals = self(points, reference, rival)
        distances = np.einsum("...t,...t->...", residuals, residuals)
        distances[np.isnan(distances)] = np.inf
        return distances

    def spreads(self, points: Array, reference: Array) -> Array:
        """Each response's sd or shape."""
        rows, shape = _stacked(points, reference, reference)
        return self._spreads(rows)[0].reshape(*shape, reference.shape[-1])

    def chain(
        self,
        points: Array,
        reference: Array,
        rival: Array,
        rival_slopes: Array,
        reference_slopes: Array | None = None,
        factors: tuple[int, ...] = (),
    ) -> tuple[Array, Array]:
        """The residuals and their slopes (..., n, term, column), from the slopes of the means.

        The rival's columns are ``factors``, then its parameters. The reference has the former only.
        """
        count = len(factors)
        if self._scales is not None:
            slopes = rival_slopes * self._scales[:, None]
            if reference_slopes is not None:
                slopes[..., :count] -= reference_slopes * self._scales[:, None]
            return self(points, reference, rival), slopes
        rows, shape = _stacked(points, reference, rival)
        residuals, partial = self._slopes(rows)
        partial = partial.reshape(*shape, self.size, -1)
        by_reference, by_rival = np.split(partial[..., self._factors :], 2, axis=-1)
        slopes = by_rival @ rival_slopes
        if reference_slopes is not None:
            slopes[..., :count] += partial[..., list(factors)] + by_reference @ reference_slopes
        return residuals.reshape(*shape, self.size), slopes


def _stacked(*parts: Array) -> tuple[Array, tuple[int, ...]]:
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    rows = np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)
    return rows.reshape(-1, rows.shape[-1]), shape


def _root(term: Term, translate: Translator) -> Any:
    """The signed square root of a term: smooth where the two means meet, and free of cancellation."""
    if isinstance(term, Square):
        return casadi.SX(translate(term.root))
    a, b, scale = (casadi.SX(translate(part)) for part in (term.a, term.b, term.scale))
    vanishes = a == 0
    safe = a + vanishes
    excess = (b - safe) / safe
    near = casadi.fabs(excess) < 1e-3
    small, ratio = casadi.if_else(near, excess, 0), casadi.if_else(near + vanishes, 2, b / safe)
    series = small * casadi.sqrt(1 / 2 - small / 3 + small**2 / 4 - small**3 / 5 + small**4 / 6)
    exact = casadi.sign(ratio - 1) * casadi.sqrt(ratio - 1 - casadi.log(ratio))
    regular = casadi.sqrt(safe) * casadi.if_else(near, series, exact)
    return casadi.sqrt(scale) * casadi.if_else(vanishes, power(casadi.if_else(vanishes, b, 1), 0.5), regular)
