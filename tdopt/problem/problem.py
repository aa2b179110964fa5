"""A problem: the experiments that can be run, the models, and which of them to tell apart."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from tdopt.checks import assign, named, one_of
from tdopt.errors import InputError, Key, listing, suggestion, within
from tdopt.problem.comparisons import Comparison, checked_comparisons
from tdopt.problem.cost import Cost
from tdopt.problem.design import Design
from tdopt.problem.mesh import Mesh
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.in_space import check_factors_are_used, check_switches, common_responses, models_in
from tdopt.problem.models.pyomo_model import PyomoModel
from tdopt.problem.noise import Noise
from tdopt.problem.space import Space

_TOO_FEW = "a problem needs at least two models to tell apart, not {}."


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
            if not given:
                raise InputError(_TOO_FEW.format(0))
            assign(self, models=models_in(self.space, given))
            assign(self, responses=common_responses(self.space, self.models))
        check_switches(self.space, self.models.values())
        assign(self, comparisons=checked_comparisons(comparisons, self.models))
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
            assign(self, space=self.space.for_correlated_errors())
        with within("cost", subject="the cost"):
            assign(self, cost=None if cost is None else Cost(cost, self.space))
        named_elsewhere = [
            *self.noise.names,
            *(name for each in self.space.constraints for name in each.names),
        ]
        named_elsewhere += self.cost.names if self.cost else ()
        check_factors_are_used(self.space, self.models.values(), named_elsewhere)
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

    def _checked_units(self, given: Any) -> dict[str, str]:
        parameters = [name for model in self.models.values() for name in model.parameters]
        parameters += [name.partition("[")[0] for name in parameters]
        factors = [*self.space.per_sample.origins.values()]
        states = [name for model in self.models.values() for name in getattr(model, "states", ())]
        known = dict.fromkeys([*factors, *self.responses, *parameters, *states, "cost"])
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


def own_files(problem: Problem) -> tuple[str, ...]:
    """The files that the problem was read from."""
    return (problem.source.path, *problem.source.tables) if problem.source else ()


def check_problem(problem: Any, for_design: bool = True) -> None:
    """Refuse anything but a problem. One ``for_design`` needs two models."""
    if not isinstance(problem, Problem):
        raise InputError(f"this needs a tdopt.Problem, not {problem!r}. Read a file with tdopt.load(path).")
    if for_design and len(problem.models) < 2:
        raise problem.error(_TOO_FEW.format(len(problem.models)), "models")
