"""A model that can only be called."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tdopt.checks import positive
from tdopt.errors import InputError
from tdopt.formulas.rules import Arguments, by_name, check_names
from tdopt.problem.models.base import BaseModel
from tdopt.problem.space import Space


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
