"""A problem: the experiments that can be run, the models, and which of them to tell apart."""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from tdopt.checks import assign, named, number, one_of
from tdopt.errors import InputError, Key, listing, suggestion, within
from tdopt.problem.cost import Cost
from tdopt.problem.design import Design
from tdopt.problem.mesh import Mesh
from tdopt.problem.models.algebraic import Model
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.pyomo_model import PyomoModel
from tdopt.problem.noise import Noise
from tdopt.problem.space import Levels, Space

#: Correlated samples cannot coincide. Without a spacing they stay this share of their range apart.
_APART = 1e-6


@dataclass(frozen=True)
class Comparison:
    """The model ``rival`` is fitted to the model ``reference``. ``weight`` defaults to 1/count."""

    reference: str
    rival: str
    weight: float | None = None


@dataclass(frozen=True)
class Source:
    """The file that a problem came from, the line of each key in it, and the other files it drew on."""

    path: str
    lines: Mapping[Key, int]
    tables: tuple[str, ...] = ()

    def place(self, key: Key) -> str:
        """``file:line`` of the entry at ``key``, or of the nearest one that encloses it."""
        while key and key not in self.lines:
            key = key[:-1]
        return f"{self.path}:{self.lines.get(key, 1)}"


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Everything that defines an optimal design. The arguments mirror the keys of a problem file.

    A factor is ``(low, high)``, a ``Range``, ``Levels``, or a mapping as in a problem file, such as
    ``{"samples": [1, 2, 4]}``. Without ``comparisons`` the first model is the reference and every other one
    a rival. A labelled Pyomo experiment stands for its ``PyomoModel``. A single model can be simulated and
    fitted to data, and a design needs two.

    ``cost`` is a formula or function of the factors: a design then makes the most of a budget. ``units``
    label factors, responses, parameters and the cost, and convert nothing.
    """

    name: str
    space: Space
    models: Mapping[str, BaseModel]
    responses: tuple[str, ...]
    comparisons: tuple[Comparison, ...]
    combine: str
    criterion: str
    noise: Noise
    mesh: Mesh | None
    start: Design | None
    cost: Cost | None
    units: Mapping[str, str]
    source: Source | None = field(repr=False)

    def __init__(
        self,
        factors: Mapping[str, Any] | None = None,
        models: Mapping[str, Any] | None = None,
        *,
        candidates: Any = None,
        constraints: Iterable[str | Callable[..., Any]] = (),
        comparisons: Iterable[Comparison | tuple[Any, ...]] | None = None,
        combine: str = "sum",
        criterion: str = "T",
        noise: Noise | None = None,
        mesh: Mesh | None = None,
        start: Design | None = None,
        name: str = "",
        cost: str | float | Callable[..., Any] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        for key, value, kind in (("noise", noise, Noise), ("mesh", mesh, Mesh), ("start", start, Design)):
            if value is not None and not isinstance(value, kind):
                raise InputError(f"'{key}' must be a tdopt.{kind.__name__}, not {value!r}.", (key,))
        assign(self, name=name, mesh=mesh, start=start, source=None)
        assign(self, space=Space(factors, constraints, candidates))
        with within("models"):
            given = named({} if models is None else models, "models")
            time = _time(self.space, given.values())
            assign(
                self, models={name: _model(name, model, self.space, time) for name, model in given.items()}
            )
            assign(self, responses=self._common_responses())
        self._check_switches()
        assign(self, comparisons=self._checked_comparisons(comparisons))
        with within("combine"):
            assign(self, combine=one_of(combine, ("sum", "maximin"), "way to combine"))
        with within("criterion"):
            assign(self, criterion=one_of(criterion, ("T", "KL"), "criterion"))
        with within("noise"):
            assign(self, noise=(noise or self._labelled_noise()).with_levels(self.space.level_numbers))
            self.noise.check(self.space.per_sample.names, self.responses)
            if criterion == "T" and self.noise.family != "normal":
                raise InputError(
                    f"criterion T is for normal noise. For {self.noise.family}, set criterion: KL."
                )
        if self.noise.correlation_time is not None:
            assign(self, space=self._space_for_correlation())
        with within("cost", subject="the cost"):
            assign(self, cost=None if cost is None else Cost(cost, self.space))
        self._check_factors_are_used()
        with within("units"):
            assign(self, units=self._checked_units({} if units is None else units))
        if start is not None:
            with within("start"):
                start.arrays(self.space)

    @property
    def per_sample(self) -> "Problem":
        """The ordinary problem whose factors are those of one sample. Without samples, this problem."""
        if self.space.sampling is None:
            return self
        return self.replace(space=self.space.per_sample, cost=None, start=None)

    @property
    def measurements(self) -> tuple[str, ...]:
        """The response of each value that one run yields: all of the first sample, then of the second."""
        return self.responses * (self.space.sampling.count if self.space.sampling else 1)

    def unit(self, name: str) -> str:
        """The unit of a factor, a design's column, a response, a parameter or "cost". It may be empty."""
        declared = self.space.origins.get(name, name.partition("[")[0])  # t for t_1, and V for V[A]
        return self.units.get(name) or self.units.get(declared, "")

    def label(self, name: str) -> str:
        """A name with its unit, such as "t (min)", for a header or an axis."""
        return f"{name} ({unit})" if (unit := self.unit(name)) else name

    def error(self, message: str, *key: str | int) -> InputError:
        """An error about the entry at ``key``, placed in the problem's file if it has one."""
        return InputError(message, key, self.source.place(key) if self.source else None)

    def replace(self, **fields: Any) -> "Problem":
        """A copy with other fields. They are not checked again."""
        problem = copy(self)
        assign(problem, **fields)
        return problem

    def _common_responses(self) -> tuple[str, ...]:
        if not self.models:
            raise InputError(_too_few(self))
        first, common, space = next(iter(self.models)), (), self.space.per_sample
        taken = {*self.space.names, *space.names, *space.switches}
        for name, model in self.models.items():
            with within(name, subject=f"model '{name}'"):
                for shared in (p for p in model.parameters if p in taken):
                    raise InputError(
                        f"has a parameter '{shared}', which is a factor too.", ("parameters", shared)
                    )
                responses = model.response_names(space)
                if not responses:
                    raise InputError("needs at least one response.", ("responses",))
                if common and set(responses) != set(common):
                    raise InputError(
                        f"has the responses {listing(responses)}, which do not match those of '{first}': "
                        f"{listing(common)}. Responses are matched by name.",
                        ("responses",),
                    )
                common = common or responses  # type: ignore[assignment]
        return common

    def _check_factors_are_used(self) -> None:
        """Refuse a factor that every model knows it has no use for, as after a slip in an SBML id."""
        space, (first, *others) = self.space, self.models.values()
        users = [self.noise, *space.constraints, *([self.cost] if self.cost else [])]
        used = {space.origins.get(name, name) for user in users for name in getattr(user, "names", ())}
        for name, hint in first.unused_factors.items():
            declared = space.origins.get(name, name)
            if declared not in used and all(name in model.unused_factors for model in others):
                raise InputError(
                    f"no model uses the factor '{declared}': it is not an id in the SBML file, and no "
                    f"formula names it. {hint}",
                    ("factors", declared),
                )

    def _check_switches(self) -> None:
        """Refuse a switch that comes after the last moment at which any model can be measured."""
        factors = self.space.per_sample.factors
        times = [getattr(model, "time", None) for model in self.models.values()]
        end = max((factors[time].high for time in times if time in factors), default=math.inf)
        for name, switches in self.space.switches.items():
            if switches[-1] > end:
                raise InputError(
                    f"factor '{name}' switches at {switches[-1]:g}, but no run is measured after {end:g}.",
                    ("factors", name, "switches"),
                )

    def _space_for_correlation(self) -> Space:
        """The space, with no two samples of a run at one time: their errors would be the same."""
        sampling, key = self.space.sampling, ("noise", "correlation_time")
        if sampling is None:
            raise InputError(
                "the noise has a correlation_time, which ties the samples of one run, but no factor has "
                "samples. Give one some, such as t: {range: [0, 10], samples: 3}.",
                key,
            )
        factor = sampling.factor
        if isinstance(factor, Levels) and factor.names:
            raise InputError(
                f"the samples of '{sampling.name}' are named, so no time lies between them.", key
            )
        if len(set(sampling.fixed)) < len(sampling.fixed):
            raise InputError(
                f"factor '{sampling.name}' repeats a sample. With a correlation_time both would have the "
                "same error: list it once.",
                ("factors", sampling.name, "samples"),
            )
        if isinstance(factor, Levels) or sampling.spacing:
            return self.space
        return self.space.spaced(_APART * (factor.high - factor.low))

    def _checked_units(self, given: Any) -> dict[str, str]:
        parameters = [name for model in self.models.values() for name in model.parameters]
        parameters += [name.partition("[")[0] for name in parameters]
        factors = [*self.space.per_sample.origins.values()]
        known = dict.fromkeys([*factors, *self.responses, *parameters, "cost"])
        units = named(given, "units")
        for name, unit in units.items():
            if name not in known:
                raise InputError(
                    f"'units' names '{name}', which is not a factor, a response or a parameter. "
                    f"{suggestion(name, known)}",
                    (name,),
                )
            if not isinstance(unit, str) or not unit.strip() or not unit.isprintable():
                raise InputError(f"the unit of '{name}' must be text such as 'mol/L', not {unit!r}.", (name,))
        return {name: unit.strip() for name, unit in units.items()}

    def _checked_comparisons(self, given: Iterable[Any] | None) -> tuple[Comparison, ...]:
        first, *others = self.models
        if given is None and not others:
            return ()
        entries = [(first, other) for other in others] if given is None else list(given)
        if not entries:
            raise InputError("the list of comparisons is empty.", ("comparisons",))
        checked: dict[tuple[str, str], Comparison] = {}
        for index, entry in enumerate(entries):
            with within("comparisons", index, subject=f"comparison {index + 1}"):
                comparison = self._comparison(entry, 1 / len(entries))
                if (comparison.reference, comparison.rival) in checked:
                    raise InputError("repeats an earlier one. Give that one a larger weight instead.")
            self._check_reference(comparison.reference)
            self._check_rival(comparison.rival)
            checked[comparison.reference, comparison.rival] = comparison
        if not any(comparison.weight for comparison in checked.values()):
            raise InputError("at least one comparison needs a weight above 0.", ("comparisons",))
        return tuple(checked.values())

    def _comparison(self, entry: Any, default_weight: float) -> Comparison:
        if isinstance(entry, tuple | list) and len(entry) in (2, 3):
            entry = Comparison(*entry)
        if not isinstance(entry, Comparison):
            raise InputError(f"must be a tdopt.Comparison or a (reference, rival) pair, not {entry!r}.")
        for role, name in (("reference", entry.reference), ("rival", entry.rival)):
            if not isinstance(name, str) or name not in self.models:
                raise InputError(
                    f"names {name!r}, which is not a model. {suggestion(name, self.models)}", (role,)
                )
        if entry.reference == entry.rival:
            raise InputError(f"compares '{entry.rival}' with itself.")
        weight = default_weight if entry.weight is None else number(entry.weight, "has a weight that")
        if weight < 0:
            raise InputError(f"has a negative weight, {weight:g}.", ("weight",))
        return Comparison(entry.reference, entry.rival, weight)

    def _check_reference(self, name: str) -> None:
        model = self.models[name]
        for parameter in model.parameters:
            if parameter not in model.values and not (model.prior and parameter in model.prior.names):
                raise InputError(
                    f"model '{name}' is a reference, so its parameter '{parameter}' needs a value. "
                    "Write a number, or {value: ..., bounds: [low, high]}.",
                    ("models", name, "parameters", parameter),
                )

    def _check_rival(self, name: str) -> None:
        model = self.models[name]
        if isinstance(model, PyomoModel) and model.unbounded:
            raise InputError(
                f"model '{name}' is a rival, but the bounds of {listing(model.unbounded)} are missing. Write "
                f"tdopt.PyomoModel(model, parameters={{'{model.unbounded[0]}': (low, high)}}) to fit one, "
                "or give it a number to fix it.",
                ("models", name),
            )

    def _labelled_noise(self) -> Noise:
        """Normal noise, with the measurement errors of the first Pyomo model that has some."""
        for name in (*(c.reference for c in self.comparisons), *self.models):
            model = self.models[name]
            if isinstance(model, PyomoModel) and model.errors:
                missing = [response for response in self.responses if response not in model.errors]
                if missing:
                    raise InputError(
                        f"model '{name}' has a measurement_error for some outputs but not for "
                        f"{listing(missing)}. Give all or none, or pass noise=tdopt.Noise(sd=...)."
                    )
                return Noise(sd=model.errors)
        return Noise()


def _time(space: Space, models: Iterable[Any]) -> str | None:
    """The factor by which inputs switch: the time of the ODE models, or else the sampled factor."""
    times = [getattr(model, "time", None) for model in models if isinstance(model, BaseModel)]
    times.append(space.sampling.name if space.sampling else None)
    return next((time for time in times if time in space.per_sample.names), None)


def _model(name: str, model: Any, space: Space, time: str | None) -> BaseModel:
    """The model as it stands in a problem with this space."""
    if not isinstance(model, BaseModel):
        if not (hasattr(model, "get_labeled_model") or hasattr(model, "experiment_outputs")):
            raise InputError(
                f"model '{name}' must be a tdopt.Model, ODEModel, PyomoModel or BlackBox.", (name,)
            )
        with within(name, subject=f"model '{name}':"):
            model = PyomoModel(model)
    with within(name, subject=f"model '{name}'"):
        inputs = space.inputs_at(time) if time and isinstance(model, Model) else {}
        return model.for_space(space.per_sample).with_levels(space.per_sample.levels, inputs)


def own_files(problem: Problem) -> tuple[str, ...]:
    """The files that the problem was read from."""
    return (problem.source.path, *problem.source.tables) if problem.source else ()


def _too_few(problem: Problem) -> str:
    return f"a problem needs at least two models to tell apart, not {len(problem.models)}."


def check_problem(problem: Any, for_design: bool = True) -> None:
    """Refuse anything but a problem. One ``for_design`` needs two models."""
    if not isinstance(problem, Problem):
        raise InputError(f"this needs a tdopt.Problem, not {problem!r}. Read a file with tdopt.load(path).")
    if for_design and len(problem.models) < 2:
        raise problem.error(_too_few(problem), "models")
