"""Models written as formulas or Python functions: algebraic ones, ODEs and black boxes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Self

from tdopt.errors import InputError, listing, suggestion, within
from tdopt.problem.checks import named, positive
from tdopt.problem.definitions import Definitions, Outputs, Rules
from tdopt.problem.parameters import Parameter, parameters_from
from tdopt.problem.prior import Prior
from tdopt.problem.rules import Arguments, by_name, check_names, symbols
from tdopt.problem.space import Space


class BaseModel(ABC):
    """What every kind of model has: parameters, and perhaps a prior on them."""

    def __init__(self, parameters: Mapping[str, Any] | None, prior: Any) -> None:
        self.parameters = parameters_from(parameters)
        with within("prior"):
            self.prior = prior if prior is None or isinstance(prior, Prior) else Prior(prior)
            for name in self.prior.names if self.prior else ():
                if name not in self.parameters:
                    hint = suggestion(name, self.parameters)
                    raise InputError(f"the prior names '{name}', which is not a parameter. {hint}")

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of the parameters that are fitted when this model is the rival."""
        return {name: p.bounds for name, p in self.parameters.items() if p.bounds is not None}

    @property
    def values(self) -> dict[str, float]:
        """The parameters that have a value."""
        return {name: p.value for name, p in self.parameters.items() if p.value is not None}

    def with_values(self, values: Mapping[str, float]) -> Self:
        """A copy with these values, such as estimates from data, in place of its own and of its prior."""
        model = copy(self)
        model.parameters = {
            n: Parameter(values.get(n, p.value), p.bounds) for n, p in self.parameters.items()
        }
        model.prior = None
        return model

    @abstractmethod
    def response_names(self, space: Space) -> tuple[str, ...]:
        """Check the model against the factors, and name its responses."""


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

    def response_names(self, space: Space) -> tuple[str, ...]:
        known, kinds = [*space.names, *self.parameters], "a factor or a parameter"
        self._responses.check(self._define.check(known, kinds), kinds)
        return tuple(self.responses(symbols(known)))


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


class BlackBox(BaseModel):
    """Any Python function of factors and parameters by name, such as a call to a simulator.

    It gets floats, or NumPy arrays of equal length if ``vectorized``. It returns a number, a dictionary
    by response, or a sequence in the order of ``responses``. ``precision`` is the relative noise in
    what it returns, and sets the steps of the finite differences. It defaults to 1e-10, or to the last digit
    if trial calls show that the answers are rounded.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Mapping[str, Any] | None = None,
        *,
        responses: Sequence[str] | None = None,
        vectorized: bool = False,
        precision: float | None = None,
        prior: Any = None,
    ) -> None:
        super().__init__(parameters, prior)
        if not callable(function):
            raise InputError(f"a black box needs a function, not {function!r}.")
        self.function = function
        self.vectorized = vectorized
        self.precision = None if precision is None else positive(precision, "the precision")
        self._arguments = Arguments(function)
        self._responses = (responses,) if isinstance(responses, str) else tuple(responses or ())

    def takes(self, name: str) -> bool:
        """Whether the function is given the factor or parameter ``name``."""
        return self._arguments.takes(name)

    def call(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The responses by name. Whatever the function raises comes through."""
        result = self.function(**self._arguments.pick(scope))
        if isinstance(result, Mapping) or not self._responses:
            return by_name(result)
        if len(self._responses) == 1 and not isinstance(result, list | tuple):
            result = [result]
        return dict(zip(self._responses, result, strict=True))

    def response_names(self, space: Space) -> tuple[str, ...]:
        check_names(self._arguments.required, [*space.names, *self.parameters], "a factor or a parameter")
        return self._responses or self._probe(space)

    def _probe(self, space: Space) -> tuple[str, ...]:
        """Learn the responses from the first trial call that succeeds."""
        import numpy as np

        failure: Exception | None = None
        for share in (0.5, 0.25, 0.75, 0.1, 0.9, 0.01, 1.0, 0.0):
            scope = {name: low + share * (high - low) for name, (low, high) in self.bounds.items()}
            scope |= self.values | {n: f.high if share >= 0.5 else f.low for n, f in space.factors.items()}
            try:
                result = self.call({n: np.full(1, v) if self.vectorized else v for n, v in scope.items()})
            except Exception as error:
                failure = error
                continue
            if any(np.size(value) != 1 for value in result.values()):
                raise InputError("returns several numbers for one point. Name them with responses=[...].")
            return tuple(result)
        raise InputError(f"failed on every trial call ({type(failure).__name__}: {failure}).") from failure
