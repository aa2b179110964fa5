"""A model that can only be called."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tdopt.checks import positive
from tdopt.errors import InputError
from tdopt.formulas.rules import Arguments, by_name, check_names, function_text
from tdopt.problem.models.base import BaseModel
from tdopt.problem.space import Space


class BlackBox(BaseModel):
    """Any Python function of factors and parameters by name, such as a call to a simulator.

    It gets floats, or NumPy arrays of equal length if ``vectorized``. It returns a number, a dictionary
    by response, or a sequence in the order of ``responses``. ``precision`` is the relative noise in
    what it returns, and sets the steps of the finite differences. It defaults to 1e-10, or to the last digit
    if trial calls show that the answers are rounded. A named level arrives as its name.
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
        return self._arguments.takes(name) or any(
            self._arguments.takes(shared) and (name == by.factor or name.startswith(f"{shared}["))
            for shared, by in self._by_level.items()
        )

    def call(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The responses by name. Whatever the function raises comes through."""
        result = self.function(**self._arguments.pick(self._as_given(scope)))
        if isinstance(result, Mapping) or not self._responses:
            return by_name(result)
        if len(self._responses) == 1 and not isinstance(result, list | tuple):
            result = [result]
        return dict(zip(self._responses, result, strict=True))

    def _as_given(self, scope: Mapping[str, Any]) -> Mapping[str, Any]:
        """``scope`` in the user's terms: named levels by name, and a parameter by level under its own."""
        if not self._levels:
            return scope
        given = self._define.extend(scope)
        for factor, levels in self._levels.items():
            if factor in given and isinstance(levels[0], str):
                names = np.array(levels)[np.rint(given[factor]).astype(int)]
                given[factor] = names if names.ndim else str(names)
        return {
            name: value for name, value in given.items() if name.partition("[")[0] not in self._by_level
        } | {name: given[name] for name in self._by_level if name in given}

    def equations(self) -> list[tuple[str, str]]:
        return [("", function_text(self.function))]

    def response_names(self, space: Space) -> tuple[str, ...]:
        kinds = "a factor or a parameter"
        check_names(
            self._arguments.required, self._define.check([*space.names, *self.parameters], kinds), kinds
        )
        return self._responses or self._probe(space)

    def _probe(self, space: Space) -> tuple[str, ...]:
        """Learn the responses from the first trial call that succeeds."""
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
