"""A model that the user has already written in Pyomo."""

from collections.abc import Iterable, Mapping
from typing import Any

from tdopt.errors import InputError, listing, suggestion
from tdopt.problem.models import BaseModel
from tdopt.problem.parameters import Parameter, parameters_from
from tdopt.problem.space import Space

Components = Mapping[str, Any] | Iterable[Any] | None


class PyomoModel(BaseModel):
    """A ``ConcreteModel``, or an experiment with ``get_labeled_model()`` as parmest and Pyomo.DoE use.

    ``inputs`` and ``outputs`` are lists of components or their names, or mappings from the problem's
    names to those. They default to the suffixes ``experiment_inputs`` and ``experiment_outputs``, and a
    factor also finds the component of its own name. ``parameters`` maps names of components to values
    or bounds, over those labelled ``unknown_parameters``. The user's model is cloned, never changed.
    """

    def __init__(
        self,
        source: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        inputs: Components = None,
        outputs: Components = None,
        prior: Any = None,
    ) -> None:
        from pyomo.core import Objective

        original = source.get_labeled_model() if hasattr(source, "get_labeled_model") else source
        if not hasattr(original, "component_data_objects") or not original.is_constructed():
            raise InputError("a PyomoModel needs a ConcreteModel, or an object with get_labeled_model().")
        self.block = original.clone()
        for objective in self.block.component_data_objects(Objective):
            objective.deactivate()
        self.inputs = self._paths(inputs, "experiment_inputs", "input")
        self.outputs = self._paths(outputs, "experiment_outputs", "output")
        if not self.outputs:
            raise InputError("the Pyomo model labels no experiment_outputs. Name them with outputs=[...].")
        errors = {c.name: sd for c, sd in self._suffix("measurement_error").items() if sd is not None}
        self.errors = {name: errors[path] for name, path in self.outputs.items() if path in errors}
        given = parameters_from(parameters)
        labelled = self._paths(None, "unknown_parameters", "parameter")
        merged = {name: self._parameter(name, given.get(name)) for name in (*labelled, *given)}
        #: Labelled parameters that have no bounds and that the user has said nothing about.
        self.unbounded = [name for name, p in merged.items() if p.bounds is None and name not in given]
        super().__init__(merged, prior)

    def input_paths(self, factors: Iterable[str]) -> dict[str, str]:
        """The component that each factor sets. A factor that the model does not have is left out."""
        paths = {name: self.inputs.get(name, name) for name in factors}
        return {name: path for name, path in paths.items() if self._lookup(path) is not None}

    def response_names(self, space: Space) -> tuple[str, ...]:
        paths = self.input_paths(space.names)
        absent = [name for name in space.names if name not in paths]
        unused = [name for name in self.inputs if name not in paths]
        if absent and (unused or not paths):
            raise InputError(
                f"has no input for the factor '{absent[0]}'. {suggestion(absent[0], unused or self._names())} "
                f"Match them with inputs={{'{absent[0]}': component}}."
            )
        for path in paths.values():
            self._settable(path, "input")
        return tuple(self.outputs)

    def _suffix(self, name: str) -> Any:
        suffix = self.block.component(name)
        return suffix if hasattr(suffix, "direction") else {}

    def _names(self) -> list[str]:
        from pyomo.core import Expression, Param, Var

        return [component.name for component in self.block.component_objects((Var, Param, Expression))]

    def _lookup(self, path: str) -> Any:
        try:
            return self.block.find_component(path)
        except (OSError, ValueError, KeyError):
            return None

    def _find(self, entry: Any, what: str) -> Any:
        path = entry.name if hasattr(entry, "ctype") else str(entry)
        component = self._lookup(path)
        if component is None:
            raise InputError(f"the Pyomo model has no {what} '{path}'. {suggestion(path, self._names())}")
        return component

    def _paths(self, entries: Components, suffix: str, what: str) -> dict[str, str]:
        if isinstance(entries, Mapping):
            components = {name: self._find(entry, what) for name, entry in entries.items()}
            indexed = [c.name for c in components.values() if hasattr(c, "is_indexed") and c.is_indexed()]
            if indexed:
                raise InputError(f"the {what} {listing(indexed)} is indexed. Name one of its members.")
            return {name: component.name for name, component in components.items()}
        if isinstance(entries, str) or hasattr(entries, "ctype"):
            entries = [entries]
        paths = {}
        for entry in self._suffix(suffix) if entries is None else entries:
            component = self._find(entry, what)
            for member in component.values() if component.is_indexed() else [component]:
                paths[member.name] = member.name
        return paths

    def _settable(self, path: str, what: str) -> Any:
        component = self._find(path, what)
        scalar = hasattr(component, "is_parameter_type") and not component.is_indexed()
        if not scalar or not (
            component.is_variable_type() or getattr(component.parent_component(), "mutable", 0)
        ):
            raise InputError(f"the {what} '{path}' must be a single Var, or a Param with mutable=True.")
        return component

    def _parameter(self, name: str, given: Parameter | None) -> Parameter:
        component = self._settable(name, "parameter")
        label = self._suffix("unknown_parameters").get(component)
        own = component(exception=False)
        value = own if own is not None or not isinstance(label, int | float) else label
        if given is not None:
            return Parameter(value if given.value is None else given.value, given.bounds)
        low, high = getattr(component, "bounds", (None, None))
        return Parameter(value, (low, high) if None not in (low, high) and low < high else None)
