"""A problem's models, checked against its factors and against each other."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from tdopt.errors import InputError, listing, within
from tdopt.problem.models.algebraic import Model
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.pyomo_model import PyomoModel
from tdopt.problem.space import Space


def models_in(space: Space, given: Mapping[str, Any]) -> dict[str, BaseModel]:
    """The models as they stand in a problem with this space. Each sees one sample at a time."""
    models, sample = {name: _model(name, entry) for name, entry in given.items()}, space.per_sample
    # A formula has no clock of its own: its inputs switch by that of the ODE models, or of the samples.
    times = [*_times(models.values(), sample), *([space.sampling.name] if space.sampling else [])]
    for name, model in models.items():
        with within(name, subject=f"model '{name}'"):
            inputs = space.inputs_at(times[0]) if times and isinstance(model, Model) else {}
            models[name] = model.for_space(sample).with_levels(sample.levels, inputs)
    return models


def common_responses(space: Space, models: Mapping[str, BaseModel]) -> tuple[str, ...]:
    """Check each model against the factors, and name the responses that all of them must have."""
    common: tuple[str, ...] = ()
    first, sample = next(iter(models)), space.per_sample
    factors = {*space.names, *sample.names, *space.switches}
    for name, model in models.items():
        with within(name, subject=f"model '{name}'"):
            for shared in (p for p in model.parameters if p in factors):
                raise InputError(
                    f"has a parameter '{shared}', which is a factor too.", ("parameters", shared)
                )
            responses = model.response_names(sample)
            if not responses:
                raise InputError("needs at least one response.", ("responses",))
            if common and set(responses) != set(common):
                raise InputError(
                    f"has the responses {listing(responses)}, which do not match those of '{first}': "
                    f"{listing(common)}. Responses are matched by name.",
                    ("responses",),
                )
            common = common or responses
    return common


def check_switches(space: Space, models: Iterable[BaseModel]) -> None:
    """Refuse a switch that comes after the last moment at which any model can be measured."""
    sample = space.per_sample
    end = max((sample.factors[time].high for time in _times(models, sample)), default=math.inf)
    for name, switches in space.switches.items():
        if switches[-1] > end:
            raise InputError(
                f"factor '{name}' switches at {switches[-1]:g}, but no run is measured after {end:g}.",
                ("factors", name, "switches"),
            )


def check_factors_are_used(space: Space, models: Iterable[BaseModel], elsewhere: Collection[str]) -> None:
    """Refuse a factor that every model knows it ignores, as after a slip in an SBML id.

    The names ``elsewhere`` are those that the noise, the constraints and the cost use.
    """
    (first, *others), used = models, {space.origins.get(name, name) for name in elsewhere}
    for name, hint in first.unused_factors.items():
        declared = space.origins.get(name, name)
        if declared not in used and all(name in model.unused_factors for model in others):
            raise InputError(
                f"no model uses the factor '{declared}': it is not an id in the SBML file, and no formula "
                f"names it. {hint}",
                ("factors", declared),
            )


def _times(models: Iterable[BaseModel], sample: Space) -> list[str]:
    """The factors at which the models that run over time are measured."""
    return [time for model in models if (time := getattr(model, "time", "")) in sample.factors]


def _model(name: str, entry: Any) -> BaseModel:
    if isinstance(entry, BaseModel):
        return entry
    if not (hasattr(entry, "get_labeled_model") or hasattr(entry, "experiment_outputs")):
        raise InputError(f"model '{name}' must be a tdopt.Model, ODEModel, PyomoModel or BlackBox.", (name,))
    with within(name, subject=f"model '{name}':"):
        return PyomoModel(entry)
