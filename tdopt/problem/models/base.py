"""What every kind of model has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, Self

from tdopt.errors import InputError, suggestion, within
from tdopt.formulas.definitions import Definitions
from tdopt.formulas.formula import Formula
from tdopt.formulas.levels import FactorLevels, level_numbers
from tdopt.problem.models.parameters import Parameter, check_count, parameters_from, split_by_level
from tdopt.problem.models.prior import Prior
from tdopt.problem.space import Space


class BaseModel(ABC):
    """What every kind of model has: parameters, and perhaps a prior on them."""

    #: The intermediate formulas, in the kinds of model that have some.
    _define = Definitions(None)
    #: Factors that this model is known to ignore, each with a hint at what may have been meant.
    unused_factors: Mapping[str, str] = {}

    def __init__(self, parameters: Mapping[str, Any] | None, prior: Any) -> None:
        ordinary, self._by_level = split_by_level(parameters)
        self.parameters = parameters_from(ordinary)
        self._levels: FactorLevels = {}
        with within("prior"):
            self.prior = prior if prior is None or isinstance(prior, Prior) else Prior(prior)
        if not self._by_level:
            self._check_prior()

    def with_levels(self, levels: FactorLevels, inputs: Mapping[str, Formula] | None = None) -> Self:
        """This model as it stands in a problem whose factors have these ``levels``.

        Its formulas can then test for named levels, and each parameter ``by`` level has become an
        ordinary parameter for each. ``inputs`` define each switched factor by the time, for a model that
        has no running time of its own.
        """
        implied: dict[str, Any] = {**level_numbers(levels), **(inputs or {})}
        if not implied and not self._by_level:
            return self
        model = copy(self)
        model._levels = levels
        expanded: dict[str, Parameter] = {}
        for name, parameter in self._by_level.items():
            with within("parameters", name):
                for_each_level, implied[name] = parameter.expand(name, levels)
            expanded |= for_each_level
        model.parameters = expanded | {
            name: parameter
            for name, parameter in self.parameters.items()
            if name in expanded or name.partition("[")[0] not in self._by_level
        }
        check_count(model.parameters)
        model._check_prior()
        model._define = self._define.after(implied)
        return model

    def for_space(self, space: Space) -> Self:
        """This model as it stands among these factors. Only an SBML model depends on them."""
        return self

    def _check_prior(self) -> None:
        for name in self.prior.names if self.prior else ():
            if name not in self.parameters:
                hint = suggestion(name, self.parameters)
                raise InputError(f"the prior names '{name}', which is not a parameter. {hint}", ("prior",))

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

    def equations(self) -> list[tuple[str, str]]:
        """The left and right side of each equation as the user wrote it, for a report."""
        return []

    @abstractmethod
    def response_names(self, space: Space) -> tuple[str, ...]:
        """Check the model against the factors, and name its responses."""
