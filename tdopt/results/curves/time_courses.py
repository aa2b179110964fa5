"""What is done to a run over time, for its panel: the doses that it gets and the inputs that it follows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.problem.factors import Levels
from tdopt.problem.problem import Problem
from tdopt.results.curves.axes import compact

#: The further times of a curve, shared among the stretches between its doses and switches.
_FURTHER_TIMES = 300
#: A curve is also read this share of the run before each jump, so that the jump is drawn upright.
_JUST_BEFORE = 1e-7
_MOST_INPUTS = 3


def doses_of(
    problem: Problem, name: str, sample: Array, parameters: Mapping[str, float]
) -> list[tuple[float, float]]:
    """The start and the duration of each dose of the model ``name`` in the run with this ``sample``."""
    model: Any = problem.models[name]
    space = problem.space.per_sample
    if not callable(getattr(model, "doses", None)):
        return []
    settings = space.scope(sample)
    # An amount may follow an input, and counts as given if it is for any of the input's values.
    inputs = {each: max(settings[c] for c in _columns(problem, each)) for each in space.switches}
    doses = model.doses({**model.values, **parameters, **settings, **inputs})
    given = {(float(time), float(dose.duration)) for dose in doses if dose.amount != 0 for time in dose.times}
    return sorted(dose for dose in given if dose[0] <= space.factors[model.time].high)


def times_around(
    doses: Sequence[tuple[float, float]], switches: Mapping[str, Sequence[float]], end: float
) -> Array:
    """Times that trace the kinks and jumps of a curve, crowded after each, where it changes fastest."""
    breaks = [time for start, duration in doses for time in (start, start + duration)]
    breaks += [time for times in switches.values() for time in times]
    knots = np.unique(np.clip([*breaks, end], 0, end))
    if len(knots) < 2:
        return knots[:0]
    shares = np.linspace(0, 1, int(np.clip(_FURTHER_TIMES / len(knots), 2, 16)), endpoint=False) ** 2
    within = knots[:-1, None] + np.diff(knots)[:, None] * shares
    return np.r_[within.ravel(), (knots - _JUST_BEFORE * end).clip(min=0)]


def input_entries(problem: Problem, sample: Array) -> dict[str, Any]:
    """What a panel says of the switched inputs in the run with this ``sample``."""
    space, inputs = problem.space.per_sample, []
    settings = space.scope(sample)
    for name, times in list(space.switches.items())[:_MOST_INPUTS]:
        columns = _columns(problem, name)
        factor = space.factors[columns[0]]
        inputs.append(
            {
                "label": problem.label(name),
                "times": [0.0, *times],
                "values": compact(np.array([settings[column] for column in columns])),
                "range": [factor.low, factor.high],
                "names": list(factor.names) if isinstance(factor, Levels) else [],
            }
        )
    return {"inputs": inputs} if inputs else {}


def _columns(problem: Problem, name: str) -> list[str]:
    return [column for column, origin in problem.space.origins.items() if origin == name]
