"""PEtab's conditions as factors, and its pre-equilibration as a steady state.

A column of numbers that differ is a factor with those levels. A column that names parameters cannot be one:
then a single factor has the conditions' ids as its levels, and definitions set the columns by it.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from tdopt.errors import InputError, listing, suggestion
from tdopt.importing.draft import Draft
from tdopt.importing.petab_tables import Experiment, Petab, Value
from tdopt.sbml.equations import Equations, at_start
from tdopt.sbml.expressions import names, written

#: Levels that combine to more settings are mostly combinations that nobody would run.
_MOST_COMBINATIONS = 1_000


class Conditions:
    """Fills in a draft. ``points`` has the factors' settings for each of the ``experiments``.

    ``free_name`` gives a name that the problem does not use yet.
    """

    def __init__(
        self, petab: Petab, experiments: list[Experiment], draft: Draft, free_name: Callable[[str], str]
    ) -> None:
        self._petab, self._draft, self._free_name = petab, draft, free_name
        self._runs = list(dict.fromkeys(run for _, run in experiments))
        self._rests = [rest for rest in dict.fromkeys(rest for rest, _ in experiments) if rest]
        self.points: dict[Experiment, dict[str, Any]] = {experiment: {} for experiment in experiments}
        #: The ids of the parameters that stand in the cells.
        self.parameters: set[str] = set()
        self._columns = {name: self._column(name, self._runs) for name in self._set_by(self._runs)}
        self._add_factors()
        if self._rests:
            self._add_steady_state()
        combinations = math.prod(len(factor["levels"]) for factor in draft.factors.values())
        if combinations > _MOST_COMBINATIONS or (len(self._rests) > 1 and len(draft.factors) > 1):
            draft.candidates = list({tuple(point.values()): point for point in self.points.values()}.values())

    def _add_factors(self) -> None:
        draft = self._draft
        varying = [name for name, column in self._columns.items() if len(set(column.values())) > 1]
        by_name = any(isinstance(value, str) for name in varying for value in self._columns[name].values())
        factor = self._named_factor("condition", self._runs, 1) if by_name else ""
        for name, column in self._columns.items():
            if name in varying and not by_name:
                draft.factors[name] = {"levels": sorted(set(column.values()))}
                for (_, run), point in self.points.items():
                    point[name] = column[run]
            elif isinstance(value := _choice(factor, column), str):
                draft.define[name] = value
            else:
                draft.parameters[name] = value

    def _add_steady_state(self) -> None:
        """A species that a run sets is always listed, since that is what makes it start anew."""
        draft = self._draft
        factor = self._named_factor("before", self._rests, 0) if len(self._rests) > 1 else ""
        draft.steady_state = {}
        for name in self._set_by([*self._runs, *self._rests]):
            at_rest, in_runs = self._column(name, self._rests), self._columns.get(name, {})
            changes = name in draft.content.changing
            if changes or not in_runs or len({*at_rest.values(), *in_runs.values()}) > 1:
                draft.steady_state[name] = _choice(factor, at_rest)
            if changes and in_runs and any(name not in self._petab.conditions[run] for run in self._runs):
                draft.notes.append(
                    f"Some conditions keep '{name}' at its steady state, and others set it. "
                    "Here the former set it to the model's initial value."
                )

    def _named_factor(self, wish: str, levels: list[str], side: int) -> str:
        name = self._free_name(wish)
        self._draft.factors[name] = {"levels": levels}
        for experiment, point in self.points.items():
            point[name] = experiment[side]
        return name

    def _set_by(self, conditions: list[str]) -> list[str]:
        return list(dict.fromkeys(name for each in conditions for name in self._petab.conditions[each]))

    def _column(self, name: str, conditions: list[str]) -> dict[str, Value]:
        """The value of ``name`` in each of the ``conditions``."""
        given, known = self._petab.conditions, [*self._petab.parameters, *self._draft.content.kinds]
        default = None if all(name in given[each] for each in conditions) else self._model_value(name)
        column: dict[str, Any] = {each: given[each].get(name, default) for each in conditions}
        for each, value in column.items():
            if isinstance(value, str) and value not in known:
                raise InputError(
                    f"the condition '{each}' sets '{name}' to '{value}', which is not a parameter. "
                    + suggestion(value, known)
                )
        self.parameters |= {value for value in column.values() if isinstance(value, str)}
        return column

    def _model_value(self, name: str) -> float:
        """What the SBML file makes of ``name``, where a condition leaves its cell empty."""
        content, nominal = self._draft.content, {n: p.value for n, p in self._petab.parameters.items()}
        known = name in content.initial
        value = Equations(content, self._draft.time, (), nominal).resolve(at_start(name)) if known else None
        if not isinstance(value, float):
            raise InputError(f"a condition leaves '{name}' empty, and the SBML file gives it no value.")
        if causes := [
            each for each in names(content.initial[name]) if content.kinds.get(each) != "compartment"
        ]:
            self._draft.notes.append(
                f"Where a condition leaves '{name}' empty, it is {value:g}, and no longer follows "
                f"{listing(dict.fromkeys(causes))}."
            )
        return value


def _choice(factor: str, column: Mapping[str, Value]) -> Value:
    """The value of a column, or a formula that picks it by the named levels of ``factor``."""
    levels: dict[Value, list[str]] = {}
    for level, value in column.items():
        levels.setdefault(value, []).append(level)
    if len(levels) == 1:
        return next(iter(levels))
    tests = {v: " or ".join(f'{factor} == "{level}"' for level in each) for v, each in levels.items()}
    if len(levels) == 2:
        rare, usual = sorted(levels, key=lambda value: len(levels[value]))
        return f"if({tests[rare]}, {written(rare)}, {written(usual)})"
    return " + ".join(f"if({test}, {written(value)}, 0)" for value, test in tests.items() if value != 0)
