"""Inputs that change in steps over time, as pyomo.dae's simulator takes them in the suffix ``var_input``."""

import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tdopt.checks import number
from tdopt.errors import InputError


@dataclass(frozen=True)
class StepInput:
    """The variable ``name`` takes each of ``values`` from the matching one of ``times`` on."""

    name: str
    times: tuple[float, ...]
    values: tuple[float, ...]

    def fix_in(self, block: Any) -> None:
        """Fix the variable at every point of a discretised ``block``."""
        variable = block.find_component(self.name)
        scheme = variable.index_set().get_discretization_info()["scheme"]
        # The point at a switch closes the element before it, in every scheme but forward differences.
        count_before = bisect_right if scheme.startswith("FORWARD") else bisect_left
        for time, member in variable.items():
            member.fix(self.values[max(count_before(self.times, time) - 1, 0)], skip_validation=True)


def step_inputs(block: Any, profiles: Mapping[Any, Any]) -> tuple[StepInput, ...]:
    """The ``profiles`` of variables that nothing else sets. Each of the others gets a warning."""
    inputs: list[StepInput] = []
    for component, profile in profiles.items():
        whole = component.parent_component()
        if any(each.name == whole.name for each in inputs):
            continue
        if reason := _why_ignored(block, whole, profile):
            warnings.warn(
                f"tdopt ignores the profile of '{whole.name}' in var_input: {reason}. "
                "Remove it from the suffix to silence this warning.",
                stacklevel=3,
            )
        else:
            inputs.append(_checked(whole, profile))
    return tuple(inputs)


def _why_ignored(block: Any, component: Any, profile: Any) -> str | None:
    from pyomo.core import Constraint, Var
    from pyomo.core.expr import identify_variables

    domain = component.index_set()
    if component.ctype is not Var or type(domain).__name__ != "ContinuousSet":
        return "it is no Var indexed by a ContinuousSet alone"
    if not isinstance(profile, Mapping) or not profile:
        return "it is no mapping from times to values"
    if "scheme" in domain.get_discretization_info() and all(each.fixed for each in component.values()):
        return "the model fixes it at every point"
    for constraint in block.component_data_objects(Constraint, active=True):
        owners = (each.parent_component() for each in identify_variables(constraint.body))
        in_time = {id(each) for each in owners if any(part is domain for part in each.index_set().subsets())}
        if constraint.equality and in_time == {id(component)}:
            return f"the equations '{constraint.parent_component().name}' set it"
    return None


def _checked(variable: Any, profile: Mapping[Any, Any]) -> StepInput:
    domain, what = variable.index_set(), f"the profile of '{variable.name}' in var_input"
    steps = sorted(
        (number(t, f"a time in {what}"), number(v, f"a value in {what}")) for t, v in profile.items()
    )
    times, values = zip(*steps, strict=True)
    if times[0] != domain.first() or times[-1] > domain.last():
        raise InputError(
            f"{what} must start at {domain.first():g} and switch no later than {domain.last():g}."
        )
    if "scheme" in domain.get_discretization_info():
        for time in sorted(set(times) - set(domain.get_finite_elements())):
            raise InputError(
                f"{what} switches at {time:g}, inside an element of the mesh. "
                f"Add that time to '{domain.name}' before discretising."
            )
    return StepInput(variable.name, times, values)
