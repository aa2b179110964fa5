"""What every kind of model has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, Self

from tdopt.errors import InputError, suggestion, within
from tdopt.problem.models.parameters import Parameter, parameters_from
from tdopt.problem.models.prior import Prior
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
