"""An inequality on the factors."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from tdopt.errors import InputError
from tdopt.formulas.formula import parse_inequality
from tdopt.formulas.rules import Rule, symbols


class Constraint:
    """Text such as ``S + 2*I <= 40``, or a function of the factors that returns a Pyomo inequality."""

    def __init__(self, source: str | Callable[..., Any], factors: tuple[str, ...]) -> None:
        if not isinstance(source, str) and not callable(source):
            raise InputError(f"must be an inequality such as 'S + 2*I <= 40', not {source!r}.")
        self.text = source if isinstance(source, str) else getattr(source, "__name__", "function")
        self._rules = [Rule(side) for side in parse_inequality(source)] if isinstance(source, str) else []
        self._function = Rule(source) if callable(source) else None
        for rule in [self._function] if self._function else self._rules:
            rule.check(factors, "a factor")
        self.excesses(symbols(factors))

    def excesses(self, factors: Mapping[str, Any]) -> list[Any]:
        """Expressions that are at most 0 where the constraint holds."""
        if self._function is None:
            sides = [rule(factors) for rule in self._rules]
        else:
            relation = self._function(factors)
            if type(relation).__name__ not in ("InequalityExpression", "RangedExpression"):
                raise InputError("must return an inequality on the factors, such as S + 2*I <= 40.")
            sides = list(relation.args)
        return [smaller - larger for smaller, larger in pairwise(sides)]
