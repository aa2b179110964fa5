"""Conditions that the factors of a run must meet."""

from collections.abc import Callable, Mapping
from itertools import count, pairwise
from typing import Any

from tdopt.errors import InputError
from tdopt.formulas.formula import parse_relation
from tdopt.formulas.rules import Rule, symbols

_RELATIONS = ("InequalityExpression", "RangedExpression", "EqualityExpression")


class Constraint:
    """Text such as ``S + 2*I <= 40`` or ``a + b == 1``, or a function that returns such a Pyomo relation.

    ``names`` are the factors that it uses.
    """

    is_equality = False

    def __init__(
        self,
        source: str | Callable[..., Any],
        factors: tuple[str, ...],
        level_numbers: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(source, str) and not callable(source):
            raise InputError(f"must be an inequality such as 'S + 2*I <= 40', not {source!r}.")
        self.text = source if isinstance(source, str) else getattr(source, "__name__", "function")
        sides, self.is_equality = parse_relation(source) if isinstance(source, str) else ([], False)
        self._rules, self._level_numbers = [Rule(side) for side in sides], level_numbers or {}
        self._function = Rule(source) if callable(source) else None
        for rule in [self._function] if self._function else self._rules:
            check_columns(rule, factors, self._level_numbers)
        variables = symbols(factors)
        if self._function:
            self.is_equality = type(self._function(variables)).__name__ == "EqualityExpression"
        self.names = names_in(self.excesses(variables), variables)

    def excesses(self, factors: Mapping[str, Any]) -> list[Any]:
        """Expressions that are at most 0 where the constraint holds. An equality has one for each way."""
        if self._function is None:
            sides = [rule({**factors, **self._level_numbers}) for rule in self._rules]
        else:
            relation = self._function(factors)
            if type(relation).__name__ not in _RELATIONS:
                raise InputError(
                    "must return an inequality or an equality on the factors, such as S + 2*I <= 40."
                )
            sides = list(relation.args)
        excesses = [smaller - larger for smaller, larger in pairwise(sides)]
        return [*excesses, *(-excess for excess in excesses)] if self.is_equality else excesses


class Order(Constraint):
    """The chosen sample ``later`` follows the sample ``earlier`` by at least ``gap``."""

    def __init__(self, earlier: str, later: str, gap: float) -> None:
        self.names, self._gap = (earlier, later), gap
        self.text = f"{earlier} + {gap:g} <= {later}" if gap else f"{earlier} <= {later}"

    def excesses(self, factors: Mapping[str, Any]) -> list[Any]:
        earlier, later = self.names
        return [factors[earlier] + self._gap - factors[later]]


def check_columns(rule: Rule, columns: tuple[str, ...], level_numbers: Mapping[str, float]) -> None:
    """Refuse a rule about a whole run that uses anything but a design's ``columns``."""
    for name in rule.names:
        if name not in columns and f"{name}_1" in columns:
            last = next(k for k in count(1) if f"{name}_{k + 1}" not in columns)
            own = f"{name}_1 to {name}_{last}" if last > 1 else f"{name}_1"
            raise InputError(f"uses '{name}', which is not a factor of the whole run. Use {own}.")
    rule.check((*columns, *level_numbers), "a factor")


def names_in(expressions: list[Any], variables: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of those ``variables`` that occur in the Pyomo ``expressions``."""
    from pyomo.core.expr import identify_variables

    used = {id(variable) for expression in expressions for variable in identify_variables(expression)}
    return tuple(name for name, variable in variables.items() if id(variable) in used)
