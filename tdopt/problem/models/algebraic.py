"""A model whose responses are explicit formulas."""

from collections.abc import Mapping
from typing import Any

from tdopt.formulas.definitions import Definitions, Outputs, Rules
from tdopt.formulas.rules import symbols
from tdopt.problem.models.base import BaseModel
from tdopt.problem.space import Space


class Model(BaseModel):
    """An algebraic model.

    ``responses`` is a function over Pyomo expressions whose arguments are named after factors and
    parameters. It returns one expression, the response ``y``, or a dictionary of them. A formula, or a
    mapping from response to formula, works too. A parameter is a number (fixed), ``(low, high)``
    (fitted when the model is the rival), or ``{"value": ..., "bounds": ...}`` (either role).
    """

    def __init__(
        self,
        responses: Rules,
        parameters: Mapping[str, Any] | None = None,
        *,
        define: Mapping[str, Any] | None = None,
        prior: Any = None,
    ) -> None:
        super().__init__(parameters, prior)
        self._define = Definitions(define)
        self._responses = Outputs(responses, lambda name: ("responses", name))

    def responses(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The responses as expressions of the factors and parameters in ``scope``."""
        return self._responses(self._define.extend(scope))

    def equations(self) -> list[tuple[str, str]]:
        return [*self._define.written().items(), *self._responses.written().items()]

    def response_names(self, space: Space) -> tuple[str, ...]:
        known, kinds = [*space.names, *self.parameters], "a factor or a parameter"
        self._responses.check(self._define.check(known, kinds), kinds)
        return tuple(self.responses(symbols(known)))
