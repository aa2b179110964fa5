"""The distance between two models as a Pyomo expression."""

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core import Block, Constraint, NonNegativeIntegers, Var, exp, log, quicksum, value
from pyomo.core.expr import PowExpression, SumExpression

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.residuals.correlation import Link, multipliers, sample_terms
from tdopt.criteria.rival import Rival
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.sampled import measurement_keys
from tdopt.numerics.arrays import Array
from tdopt.problem.families import Divergence, Square, Term
from tdopt.problem.problem import Problem

Scope = Mapping[str, Any]

#: The objective is scaled to about 1, so this bound only serves solvers that need one.
_LARGEST_ROOT = 1e6


def distance(problem: Problem, factors: Scope, reference: Scope, rival: Scope, coefficient: float) -> Any:
    """``coefficient`` times the distance between the means of a reference and of a rival."""
    terms = run_terms(problem, factors, reference, rival)
    return quicksum(_scaled(term, float(coefficient)) for term in terms)


def run_terms(problem: Problem, factors: Scope, reference: Scope, rival: Scope) -> list[Term]:
    """The terms of one run's distance per cost, in the order of ``Residuals``.

    The means are named by ``measurement_keys``, as ``embedded`` returns them.
    """
    keys, width = measurement_keys(problem), len(problem.responses)
    scopes, by_sample = problem.space.sample_scopes(factors), []
    for k, scope in enumerate(scopes):
        named = list(zip(problem.responses, keys[k * width : (k + 1) * width], strict=True))
        means = [{name: model[key] for name, key in named} for model in (reference, rival)]
        by_sample.append(sample_terms(problem, scope, *means))
    terms = [
        _decorrelated(problem, scopes, by_sample, k, place)
        for k, own in enumerate(by_sample)
        for place in range(len(own))
    ]
    if problem.cost is None:
        return terms
    cost = problem.cost(factors)
    return [
        Square(term.root / cost**0.5)
        if isinstance(term, Square)
        else Divergence(term.a, term.b, term.scale / cost)
        for term in terms
    ]


def _decorrelated(
    problem: Problem,
    scopes: list[dict[str, Any]],
    by_sample: list[list[tuple[Any, Link]]],
    k: int,
    place: int,
) -> Term:
    """A term of sample ``k``, less its share of the sample before. ``correlation.py`` has the equations."""
    term, link = by_sample[k][place]
    if link == Link.NONE:
        return term
    if k == 0:
        return Square(multipliers(link, 1.0, 0.0)[0] * term.root)
    assert problem.space.sampling and problem.noise.correlation_time
    time = problem.space.sampling.name
    rho = exp((scopes[k - 1][time] - scopes[k][time]) / problem.noise.correlation_time)
    a = (1 - rho**2) ** -0.5
    own, before = multipliers(link, a, rho * a)
    return Square(own * term.root - before * by_sample[k - 1][place][0].root)


def embedded(parent: Any, evaluator: Evaluator, scope: Scope) -> dict[str, Any]:
    """A model's responses, with any states and equations on a new member of ``parent.models``."""
    if parent.component("models") is None:
        parent.models = Block(NonNegativeIntegers)
    return evaluator.embed(parent.models[len(parent.models)], scope)


class Experiment:
    """Distances at one point whose factors are variables. Each reference is embedded once."""

    def __init__(self, block: Any, criterion: Criterion, factors: Scope) -> None:
        self._block, self._problem, self._factors = block, criterion.problem, factors
        self._references: dict[tuple[str, int], Scope] = {}

    def distance(self, rival: Rival, rows: Array, thetas: Array, coefficients: Array) -> Any:
        """The sum over parameter vectors of coefficient times distance."""
        parts = []
        for row, theta, coefficient in zip(rows, thetas, coefficients, strict=True):
            fitted = self._responses(rival.evaluator, theta)
            reference, index = rival.references[rival.comparison[row]], rival.prior_row[row]
            if (reference.name, index) not in self._references:
                means = self._responses(reference.evaluator, reference.parameters[index])
                self._references[reference.name, index] = means
            means = self._references[reference.name, index]
            parts.append(distance(self._problem, self._factors, means, fitted, coefficient))
        return quicksum(parts)

    def _responses(self, evaluator: Evaluator, parameters: Array) -> Scope:
        values = dict(zip(evaluator.free, parameters.tolist(), strict=True))
        return embedded(self._block, evaluator, {**self._factors, **values})


def lifted(model: Any) -> Any:
    """``model`` with a variable, ``model.residuals[k]``, for the root of each square in its objective.

    A solver that multiplies squares out gets far weaker bounds, and may never close its gap.
    """
    if model.component("residuals") is not None:
        return model
    terms, pending = [], [model.objective.expr]
    while pending:
        term = pending.pop()
        if isinstance(term, SumExpression):
            pending += reversed(term.args)
        else:
            terms.append(term)
    roots = {k: term.args[0] for k, term in enumerate(terms) if isinstance(term, PowExpression)}
    starts = {k: value(root, exception=False) for k, root in roots.items()}
    model.residuals = Var(list(roots), bounds=(-_LARGEST_ROOT, _LARGEST_ROOT))
    for k, start in starts.items():
        model.residuals[k].set_value(start if isinstance(start, float) else None, skip_validation=True)
    model.misses = Constraint(list(roots), rule=lambda _, k: model.residuals[k] == roots[k])
    model.objective.expr = quicksum(
        model.residuals[k] ** 2 if k in roots else term for k, term in enumerate(terms)
    )
    return model


def _scaled(term: Term, coefficient: float) -> Any:
    if isinstance(term, Square):
        return (math.sqrt(coefficient) * term.root) ** 2
    a, b = term.a, term.b
    if not isinstance(a, int | float):
        return coefficient * term.scale * (a * log(a / b) - a + b)
    return coefficient * term.scale * (b - a - a * log(b / a) if a else b)
