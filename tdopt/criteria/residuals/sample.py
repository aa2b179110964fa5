"""The residuals of a single sample: the signed roots of the terms of its distance."""

from typing import Any

import casadi
import numpy as np

from tdopt.criteria.residuals.correlation import sample_terms
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.families import Square, Term
from tdopt.problem.problem import Problem
from tdopt.symbolic.casadi_ops import algebra, power
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.translate import Translator

#: Below this relative difference of two means, five terms of a series give a divergence to the last digit,
#: while its closed form has lost six digits.
_SERIES_BELOW = 1e-3


class SampleResiduals:
    """Maps samples (..., factor) and two models' means (..., response) to residuals (..., term).

    The leading axes are broadcast. ``links`` says how each term is tied to the sample before.
    """

    def __init__(self, problem: Problem) -> None:
        names = problem.space.per_sample.names
        scopes = [symbols(each) for each in (names, problem.responses, problem.responses)]
        x, reference, rival = (casadi.SX.sym("z", len(scope)) for scope in scopes)
        z = casadi.vertcat(x, reference, rival)
        leaves = [variable for scope in scopes for variable in scope.values()]
        translate = Translator(algebra(), zip(leaves, casadi.vertsplit(z), strict=True))
        terms, links = zip(*sample_terms(problem, *scopes), strict=True)
        roots = casadi.vertcat(*(_root(term, translate) for term in terms))
        by_rival = casadi.jacobian(roots, rival)
        spreads = [translate(problem.noise.spread(name, *scopes[:2])) for name in problem.responses]

        self.size, self.links = len(terms), list(links)
        #: Whether the residuals are affine in the rival's means.
        self.affine = all(isinstance(t, Square) for t in terms) and not casadi.depends_on(by_rival, rival)
        #: Where each residual is a constant times the difference of two means, these constants.
        self.scales = None
        self._factors = x.numel()
        if self.affine and by_rival.is_constant():
            self.scales = np.diag(casadi.evalf(by_rival).full()).copy()
        else:
            self._values = Kernel(z, [roots])
            self._slopes = Kernel(z, [roots, casadi.jacobian(roots, z)])
        self._spreads = Kernel(z, [casadi.SX(casadi.vertcat(*spreads))])

    def __call__(self, samples: Array, reference: Array, rival: Array) -> Array:
        if self.scales is not None:
            return (rival - reference) * self.scales
        rows, shape = _stacked(samples, reference, rival)
        return self._values(rows)[0].reshape(*shape, self.size)

    def spreads(self, samples: Array, reference: Array) -> Array:
        """Each response's sd or shape."""
        rows, shape = _stacked(samples, reference, reference)
        return self._spreads(rows)[0].reshape(*shape, reference.shape[-1])

    def chain(
        self,
        samples: Array,
        reference: Array,
        rival: Array,
        rival_slopes: Array,
        reference_slopes: Array | None,
        factor_slopes: Array | None,
    ) -> tuple[Array, Array]:
        """The residuals and their slopes (..., term, column), by the chain rule.

        Each argument's slopes have the columns along a further axis. Those of the reference and of the
        sample's own factors cover only the first columns, or are None.
        """
        if self.scales is not None:
            slopes = rival_slopes * self.scales[:, None]
            if reference_slopes is not None:
                slopes[..., : reference_slopes.shape[-1]] -= reference_slopes * self.scales[:, None]
            return self(samples, reference, rival), slopes
        rows, shape = _stacked(samples, reference, rival)
        residuals, partial = self._slopes(rows)
        partial = partial.reshape(*shape, self.size, rows.shape[-1])
        by_reference, by_rival = np.split(partial[..., self._factors :], 2, axis=-1)
        slopes = by_rival @ rival_slopes
        if reference_slopes is not None and factor_slopes is not None:
            by_factors = np.where(
                factor_slopes.sum(axis=-1)[..., None, :] > 0, partial[..., : self._factors], 0
            )
            slopes[..., : factor_slopes.shape[-1]] += (
                by_factors @ factor_slopes + by_reference @ reference_slopes
            )
        return residuals.reshape(*shape, self.size), slopes


def _stacked(*parts: Array) -> tuple[Array, tuple[int, ...]]:
    """The parts side by side as the rows of a kernel, and the shape that those rows came from."""
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    rows = np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)
    return rows.reshape(-1, rows.shape[-1]), shape


def _root(term: Term, translate: Translator) -> Any:
    """The signed square root of a term: smooth where the two means meet, and free of cancellation.

    With u = b/a - 1, a divergence is a (u - log(1 + u)) = a u² (1/2 - u/3 + u²/4 - ...). At a = 0 it is b.
    Each branch gets harmless arguments where it does not apply, so that no slope is NaN.
    """
    if isinstance(term, Square):
        return casadi.SX(translate(term.root))
    a, b, scale = (casadi.SX(translate(part)) for part in (term.a, term.b, term.scale))
    vanishes = a == 0
    safe = a + vanishes
    excess = (b - safe) / safe
    near = casadi.fabs(excess) < _SERIES_BELOW
    small, ratio = casadi.if_else(near, excess, 0), casadi.if_else(near + vanishes, 2, b / safe)
    series = small * casadi.sqrt(1 / 2 - small / 3 + small**2 / 4 - small**3 / 5 + small**4 / 6)
    exact = casadi.sign(ratio - 1) * casadi.sqrt(ratio - 1 - casadi.log(ratio))
    regular = casadi.sqrt(safe) * casadi.if_else(near, series, exact)
    return casadi.sqrt(scale) * casadi.if_else(vanishes, power(casadi.if_else(vanishes, b, 1), 0.5), regular)
