"""A model that the user has already written in Pyomo."""

import pickle
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from tdopt.errors import InputError, listing, suggestion
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.parameters import Parameter, parameters_from
from tdopt.problem.models.pyomo_copies import copy_of, pickled
from tdopt.problem.models.pyomo_inputs import step_inputs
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
        original = source.get_labeled_model() if hasattr(source, "get_labeled_model") else source
        if not hasattr(original, "component_data_objects") or not original.is_constructed():
            raise InputError("a PyomoModel needs a ConcreteModel, or an object with get_labeled_model().")
        self.block = copy_of(original)
        self._keep_only_equations()
        self._hold_labelled_inputs()
        self.step_inputs = step_inputs(self.block, self._suffix("var_input"))
        self.inputs = self._paths(inputs, "experiment_inputs", "input")
        self.outputs = self._paths(outputs, "experiment_outputs", "output")
        if not self.outputs:
            raise InputError("the Pyomo model labels no experiment_outputs. Name them with outputs=[...].")
        errors = {c.name: sd for c, sd in self._suffix("measurement_error").items() if sd is not None}
        self.errors = {name: errors[path] for name, path in self.outputs.items() if path in errors}
        if isinstance(parameters, Mapping):
            parameters = {getattr(key, "name", key): entry for key, entry in parameters.items()}
        given = parameters_from(parameters)
        labelled = self._paths(None, "unknown_parameters", "parameter")
        merged = {name: self._parameter(name, given.get(name)) for name in (*labelled, *given)}
        #: Labelled parameters that have no bounds and that the user has said nothing about.
        self.unbounded = [name for name, p in merged.items() if p.bounds is None and name not in given]
        super().__init__(merged, prior)
        self._check_outputs()

    def __copy__(self) -> "PyomoModel":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"block": pickled(self.block)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, block=pickle.loads(state["block"]))

    def input_paths(self, factors: Iterable[str]) -> dict[str, str]:
        """The component that each factor sets. A factor that the model does not have is left out."""
        paths = {name: self.inputs.get(name, name) for name in factors}
        return {name: path for name, path in paths.items() if self._lookup(path) is not None}

    def response_names(self, space: Space) -> tuple[str, ...]:
        paths = self.input_paths(space.names)
        absent = [name for name in space.names if name not in paths]
        unused = [name for name in self.inputs if name not in paths]
        if absent and (unused or not paths):
            hint = suggestion(absent[0], unused or self._names())
            raise InputError(
                f"has no input for the factor '{absent[0]}'. {hint} "
                f"Match them with inputs={{'{absent[0]}': component}}."
            )
        setters = {self._settable(name, "parameter").name: name for name in self.parameters}
        for name, path in paths.items():
            other = setters.setdefault(self._settable(path, "input").name, name)
            if other != name:
                raise InputError(f"has one component, '{path}', for both '{other}' and the factor '{name}'.")
        return tuple(self.outputs)

    def _keep_only_equations(self) -> None:
        from pyomo.core import Constraint, Objective

        for objective in self.block.component_data_objects(Objective):
            objective.deactivate()
        constraints = self.block.component_data_objects(Constraint, active=True)
        ignored = dict.fromkeys(c.parent_component().name for c in constraints if not c.equality)
        if ignored:
            warnings.warn(
                f"tdopt ignores the inequalities {listing(ignored)}: equations alone decide a model's "
                "outputs. Give limits on the factors to Problem(constraints=...), and deactivate these "
                "to silence this warning.",
                stacklevel=3,
            )

    def _hold_labelled_inputs(self) -> None:
        """Fix the labelled inputs, so that one which is no factor keeps its value."""
        labels = self._suffix("experiment_inputs")
        for path in self._paths(None, "experiment_inputs", "input"):
            component = self._find(path, "input")
            if component.is_variable_type():
                label = labels.get(component)
                if component.value is None and isinstance(label, Real):
                    component.set_value(label, skip_validation=True)
                component.fix()

    def _check_outputs(self) -> None:
        for path in self.outputs.values():
            if not self._find(path, "output").is_numeric_type():
                raise InputError(f"the output '{path}' must be a Var or an Expression.")

    def _suffix(self, name: str) -> Any:
        from pyomo.core import Suffix

        suffix = self.block.component(name)
        return suffix if isinstance(suffix, Suffix) else Suffix()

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
            whole = path.rpartition("[")[0]
            hint = suggestion(path, self._names())
            if whole and self._lookup(whole) is not None:
                hint = (
                    f"The index is not in the set of '{whole}'. A ContinuousSet takes it in initialize=[...]."
                )
            raise InputError(f"the Pyomo model has no {what} '{path}'. {hint}")
        if not hasattr(component, "ctype"):
            raise InputError(f"the {what} '{path}' is a constant. Declare its Param with mutable=True.")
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
                if not hasattr(member, "ctype"):
                    raise InputError(f"the {what} '{entry}' is a constant. Declare it with mutable=True.")
                paths[member.name] = member.name
        return paths

    def _settable(self, path: str, what: str) -> Any:
        component = self._find(path, what)
        if type(component).__name__ == "ContinuousSet":
            raise InputError(
                f"has '{path}' as a ContinuousSet, which cannot be set. To choose the time of measurement, "
                "let the set run over [0, 1], multiply the rates by a Var, and make that the input."
            )
        scalar = hasattr(component, "is_parameter_type") and not component.is_indexed()
        if not scalar or not (
            component.is_variable_type() or getattr(component.parent_component(), "mutable", 0)
        ):
            raise InputError(f"the {what} '{path}' must be a single Var, or a Param with mutable=True.")
        return component

    def _parameter(self, name: str, given: Parameter | None) -> Parameter:
        component = self._settable(name, "parameter")
        label = self._suffix("unknown_parameters").get(component)
        own = label if isinstance(label, Real) else component(exception=False)
        value = None if own is None else float(own)
        if given is not None:
            return Parameter(value if given.value is None else given.value, given.bounds)
        low, high = getattr(component, "bounds", (None, None))
        if low is None or high is None or low >= high:
            return Parameter(value)
        return Parameter(value, (float(low), float(high)))
