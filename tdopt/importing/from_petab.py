"""A PEtab problem as the draft of a problem file."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.criteria.residuals import Residuals
from tdopt.errors import listing
from tdopt.importing.conditions import Conditions
from tdopt.importing.draft import MODEL, Draft
from tdopt.importing.from_sbml import free_name
from tdopt.importing.observables import Observables
from tdopt.importing.petab_tables import Experiment, Measurement, Petab, TableParameter, Value
from tdopt.lab.simulation.points import samples_at
from tdopt.lab.simulation.predictions import Predictor
from tdopt.numerics.arrays import thinned
from tdopt.problem.factors import MOST_FIXED_SAMPLES
from tdopt.problem.families import FAMILIES
from tdopt.sbml.content import read_content


@dataclass(frozen=True)
class Translation:
    """The ``draft``, the settings of each experiment in it, and each observable's placeholders."""

    draft: Draft
    points: dict[Experiment, dict[str, Any]]
    overrides: dict[str, tuple[Value, ...]]


def translate(petab: Petab) -> Translation:
    """All of a PEtab problem that a design can use."""
    content = read_content(petab.sbml)
    taken = {*content.kinds, *petab.parameters, *petab.observables}
    draft = Draft(content.name or Path(petab.files[0]).stem, content, free_name(taken, "t", "time"))
    petab = replace(petab, parameters=_with_values(petab.parameters, draft))
    measurements = _kept_measurements(petab.measurements, draft)
    experiments = list(dict.fromkeys(each.experiment for each in measurements))
    conditions = Conditions(petab, experiments, draft, lambda wish: free_name(taken, wish))
    draft.factors = {draft.time: {"samples": _times(measurements, draft)}} | draft.factors
    observables = Observables(petab, measurements, draft, _constants(petab, draft))
    _add_parameters(petab, draft, conditions.parameters | observables.names)
    if draft.steady_state is not None and content.reads_time:
        draft.notes.append(
            "The model depends on the time. On the way to the steady state, the time stands at 0 and no "
            "event fires, whereas in PEtab the time runs."
        )
    _drop_empty_start(draft, list(conditions.points.values()))
    if len({(each.observable, each.experiment, each.time) for each in measurements}) < math.prod(
        map(len, (draft.responses, experiments, draft.factors[draft.time]["samples"]))
    ):
        draft.notes.append("Each run here measures every response at every time, which the data did not.")
    draft.notes.append("The measurements themselves are not copied.")
    return Translation(draft, conditions.points, observables.overrides)


def _with_values(parameters: dict[str, TableParameter], draft: Draft) -> dict[str, TableParameter]:
    """A parameter without a nominal value takes that of the SBML file, or else the middle of its bounds."""
    completed = {}
    for name, each in parameters.items():
        if math.isnan(each.value):
            middle = math.sqrt(each.low * each.high) if each.low > 0 else (each.low + each.high) / 2
            own = draft.content.initial.get(name)
            completed[name] = replace(each, value=own if isinstance(own, float) else middle)
    if completed:
        draft.notes.append(
            f"No nominal value is given for {listing(completed, 8)}. Each has the SBML file's, or else the "
            "middle of its bounds: set your estimates."
        )
    return parameters | completed


def _kept_measurements(measurements: list[Measurement], draft: Draft) -> list[Measurement]:
    """A model starts all its runs at rest or none, and is sampled at finite times."""
    if all(math.isinf(each.time) for each in measurements):
        draft.notes.append(
            "All measurements are at the steady state, so a run starts there, and is sampled at 0."
        )
        draft.notes += ["Their pre-equilibration is left out."] * any(m.experiment[0] for m in measurements)
        draft.steady_state = {}
        return [replace(each, experiment=("", each.experiment[1]), time=0.0) for each in measurements]
    finite = [each for each in measurements if math.isfinite(each.time)]
    if len(finite) < len(measurements):
        draft.notes.append("The measurements at the steady state (time inf) are left out. Add a late sample.")
    rested = Counter(bool(each.experiment[0]) for each in finite).most_common(1)[0][0]
    if others := {each.experiment[1]: 0 for each in finite if bool(each.experiment[0]) != rested}:
        draft.notes.append(
            f"Runs {'without' if rested else 'with'} pre-equilibration are left out: {listing(others, 8)}."
        )
    return [each for each in finite if bool(each.experiment[0]) == rested]


def _times(measurements: list[Measurement], draft: Draft) -> list[float]:
    times = np.unique([each.time for each in measurements])
    if len(times) > MOST_FIXED_SAMPLES:
        draft.notes.append(f"Of {len(times):,} times, {MOST_FIXED_SAMPLES:,} are kept, evenly spread.")
    return thinned(times, MOST_FIXED_SAMPLES).tolist()


def _constants(petab: Petab, draft: Draft) -> dict[str, float]:
    """The symbols that have one value in all runs, at the nominal parameters."""
    content = draft.content
    values = (
        content.initial | {name: each.value for name, each in petab.parameters.items()} | draft.parameters
    )
    values |= {name: values.get(formula, formula) for name, formula in draft.define.items()}
    varying = {*content.changing, *content.rules, *draft.factors}
    return {name: value for name, value in values.items() if isinstance(value, float) and name not in varying}


def _add_parameters(petab: Petab, draft: Draft, needed: set[str]) -> None:
    """The table's parameters that the model or the responses use, with bounds if they are estimated."""
    content = draft.content
    used = {n: each for n, each in petab.parameters.items() if n in content.kinds or n in needed}
    estimated = [name for name, each in used.items() if each.estimated and each.low < each.high]
    # A steady state needs a parameter of its own for each id that it sets, and one more.
    room = limits.PARAMETERS - 2 * len(draft.steady_state or ()) - 1
    bounded = [name for name in estimated if math.isfinite(used[name].high - used[name].low)][:room]
    if fixed := [name for name in estimated if name not in bounded]:
        draft.notes.append(
            f"These estimated parameters are fixed, since their bounds are infinite or a model can fit "
            f"at most {limits.PARAMETERS}: {listing(fixed, 8)}."
        )
    if outside := [name for name in bounded if not used[name].low <= used[name].value <= used[name].high]:
        draft.notes.append(f"The bounds of {listing(outside, 8)} are widened to hold the nominal value.")
    if priors := [name for name, each in used.items() if each.has_prior]:
        draft.notes.append(f"The priors for estimating {listing(priors, 8)} are left out.")
    fitted = {
        name: {"value": each.value, "bounds": [min(each.low, each.value), max(each.high, each.value)]}
        for name, each in used.items()
        if name in bounded
    }
    constants = {name: each.value for name, each in used.items() if name not in bounded} | draft.parameters
    restarted = draft.steady_state or {}
    draft.parameters = fitted | {
        name: value
        for name, value in constants.items()
        if value != content.initial.get(name) or name in restarted
    }


def _drop_empty_start(draft: Draft, points: list[dict[str, Any]]) -> None:
    """Leave out time 0 if a response or its noise is undefined there, as a ratio of zeros is."""
    problem, times = draft.problem(), draft.factors[draft.time]["samples"]
    if times[0] > 0 or len(times) == 1:
        return
    rows = samples_at(problem, [point | {draft.time: 0.0} for point in points]).rows
    means = Predictor(problem, MODEL).means(rows)[0]
    spreads = Residuals(problem.per_sample).spreads(rows, means)
    usable = FAMILIES[draft.family].possible(means) & (spreads > 0)
    if undefined := [name for k, name in enumerate(problem.responses) if not usable[:, k].all()]:
        del times[0]
        draft.notes.append(f"Time 0 is left out: {listing(undefined, 8)} or its noise is undefined there.")
