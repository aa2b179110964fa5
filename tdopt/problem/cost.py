"""What a run costs."""

from collections.abc import Callable, Mapping
from typing import Any

from tdopt.checks import positive
from tdopt.formulas.rules import Rule, symbols
from tdopt.problem.constraints import check_columns, names_in
from tdopt.problem.space import Space


class Cost:
    """A positive number, or a formula or function of a design's columns. ``names`` are those it uses."""

    def __init__(self, source: str | float | Callable[..., Any], space: Space) -> None:
        self.source, self._level_numbers = source, space.level_numbers
        self._rule = Rule(
            source if isinstance(source, str) or callable(source) else positive(source, "value")
        )
        check_columns(self._rule, space.names, self._level_numbers)
        variables = symbols(space.names)
        self.names = names_in([self(variables)], variables)

    def __call__(self, factors: Mapping[str, Any]) -> Any:
        """The cost of a run whose columns are numbers or Pyomo expressions."""
        return self._rule({**factors, **self._level_numbers})
