"""A model given by ordinary differential equations."""

from collections.abc import Mapping
from typing import Any

from tdopt.checks import named
from tdopt.errors import InputError, listing, suggestion
from tdopt.formulas.definitions import Definitions, Outputs, Rules
from tdopt.formulas.rules import symbols
from tdopt.problem.models.base import BaseModel
from tdopt.problem.space import Space


class ODEModel(BaseModel):
    """Ordinary differential equations, measured at the factor ``time``, counted from 0.

    ``rates`` is the right-hand side: a function of states, factors and parameters by name that returns
    each state's rate in a dictionary, or a mapping from state to formula. Inside it ``time`` is the
    running time. ``initial`` maps each state to a number, formula or function. ``responses`` are
    given as for ``Model``, and default to the states.
    """

    def __init__(
        self,
        rates: Rules,
        parameters: Mapping[str, Any] | None = None,
        *,
        time: str,
        initial: Mapping[str, Any],
        responses: Rules | None = None,
        define: Mapping[str, Any] | None = None,
        prior: Any = None,
    ) -> None:
        super().__init__(parameters, prior)
        self.time = time
        self.states = tuple(named(initial, "the initial states"))
        if not self.states:
            raise InputError("needs at least one state.", ("states",))
        self._define = Definitions(define)
        self._initial = Outputs(initial, lambda name: ("states", name, "initial"))
        self._rates = Outputs(rates, lambda name: ("states", name, "rate"))
        self._responses = None if responses is None else Outputs(responses, lambda name: ("responses", name))

    def initial(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The states at time 0, from the factors and parameters in ``scope``."""
        return self._initial(self._define.extend(scope))

    def rates(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The states' derivatives, from the states, factors and parameters in ``scope``."""
        rates = self._rates(self._define.extend(scope))
        return {self.states[0]: rates["y"]} if len(self.states) == 1 and set(rates) == {"y"} else rates

    def responses(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """What is measured, from the states, factors and parameters in ``scope``."""
        if self._responses is None:
            return {name: scope[name] for name in self.states}
        return self._responses(self._define.extend(scope))

    def response_names(self, space: Space) -> tuple[str, ...]:
        if self.time not in space.names:
            hint = suggestion(self.time, space.names)
            raise InputError(f"is measured at '{self.time}', which is not a factor. {hint}", ("time",))
        if space.factors[self.time].low < 0:
            raise InputError(
                f"is measured at '{self.time}', which counts from 0 and cannot be negative.", ("time",)
            )
        constants = [*space.names, *self.parameters]
        for name in self.states:
            if name in constants:
                raise InputError(
                    f"has a state '{name}', which is a factor or a parameter too.", ("states", name)
                )
        kinds = "a factor, a parameter or a state"
        known = self._define.check([*constants, *self.states], kinds)
        self._initial.check(self._define.within_reach(constants), "a factor or a parameter")
        self._rates.check(known, kinds)
        if self._responses:
            self._responses.check(known, kinds)
        scope = symbols([*constants, *self.states])
        self.initial(scope)
        rates = self.rates(scope)
        if set(rates) != set(self.states):
            raise InputError(
                f"has rates for {listing(rates)} but the states {listing(self.states)}.", ("states",)
            )
        return tuple(self.responses(scope))
