"""Reading a problem file."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from tdopt.errors import InputError, within
from tdopt.files.problem_schema import FORMAT, ModelEntry, ParameterEntry, PriorEntry, ProblemFile, StartEntry
from tdopt.files.tables.columns import read_candidates, read_design, read_prior
from tdopt.files.tables.table import Table
from tdopt.files.text import FilePath
from tdopt.files.validation import validated
from tdopt.files.yaml_file import read_yaml
from tdopt.formulas.formula import CONSTANTS, Formula, parse_relation
from tdopt.formulas.levels import is_level
from tdopt.problem.design import Design
from tdopt.problem.mesh import Mesh
from tdopt.problem.models.algebraic import Model
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.models.parameters import level_label
from tdopt.problem.models.prior import Prior
from tdopt.problem.noise import Noise
from tdopt.problem.problem import Comparison, Problem, Source


def load(path: FilePath) -> Problem:
    """Read the problem in a YAML file. Anything wrong with it is an InputError with file, line and cause."""
    document = read_yaml(path)
    reader = _Reader(os.path.dirname(document.path))
    with document.placing():
        _check_format(document.data)
        problem = reader.problem(validated(ProblemFile, document.data))
    return problem.replace(source=Source(document.path, document.lines, tuple(reader.tables)))


def _check_format(data: Any) -> None:
    if data is None:
        raise InputError("the file is empty. Run 'tdopt examples' for problems to start from.")
    if not isinstance(data, dict):
        raise InputError("this is not a problem file: it needs keys such as 'factors:' and 'models:'.")
    version = data.get("format")
    if isinstance(version, int | float) and version > FORMAT:
        raise InputError(
            f"the file is in format {version}, and this tdopt reads format {FORMAT}. Upgrade tdopt.",
            ("format",),
        )


class _Reader:
    """Turns a file's entries into a problem, and notes the ``tables`` that it reads from ``folder``."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self.tables: list[str] = []

    def problem(self, file: ProblemFile) -> Problem:
        given = file.model_dump(exclude_none=True)
        models = {name: self._model(name, entry, file) for name, entry in file.models.items()}
        with within("noise"):
            noise = Noise(**given.get("noise", {}))
        with within("mesh"):
            mesh = Mesh(**given["mesh"]) if "mesh" in given else None
        table = self._candidates(file, file.candidates) if isinstance(file.candidates, str) else None
        try:
            problem = Problem(
                given.get("factors"),
                models,
                candidates=file.candidates if table is None else table.settings,
                constraints=file.constraints or (),
                comparisons=[Comparison(**c) for c in given["comparisons"]]
                if "comparisons" in given
                else None,
                combine=file.combine,
                criterion=file.criterion,
                noise=noise,
                mesh=mesh,
                name=file.name or "",
                cost=file.cost,
                units=file.units,
            )
        except InputError as error:
            if table is not None and error.key[:1] == ("candidates",):
                with table.placing():
                    raise
            raise
        with within("start"):
            return problem if file.start is None else problem.replace(start=self._start(file.start, problem))

    def _model(self, name: str, entry: ModelEntry, file: ProblemFile) -> BaseModel:
        given = entry.model_dump(exclude_none=True)
        parameters = given.get("parameters", {})
        with within("models", name, "prior"):
            prior = (
                None
                if entry.prior is None
                else self._prior(entry.prior, _prior_columns(entry, file), file.units)
            )
        in_time: dict[str, Any] = {
            key: given[key] for key in ("time", "doses", "events", "steady_state") if key in given
        }
        shared = {"responses": entry.responses, "define": entry.define, "prior": prior, **in_time}
        with within("models", name, subject=f"model '{name}'"):
            if entry.states is None and entry.sbml is None:
                for key in in_time:
                    raise InputError(f"has '{key}' but no 'states'. Add them, or remove '{key}'.", (key,))
                if entry.responses is None:
                    raise InputError("lacks 'responses', such as y: a + b*x.")
                return Model(parameters=parameters, **shared)
            if entry.states is not None and entry.sbml is not None:
                raise InputError("has both 'states' and 'sbml'. Keep one.", ("states",))
            if entry.time is None:
                kind = "sbml" if entry.states is None else "states"
                raise InputError(f"has '{kind}', so it needs 'time': the factor at which it is measured.")
            if entry.states is None:
                return self._sbml_model(entry, parameters, shared)
            rates = {state: equation.rate for state, equation in entry.states.items()}
            initial = {state: equation.initial for state, equation in entry.states.items()}
            return ODEModel(rates, parameters, initial=initial, **shared)

    def _sbml_model(self, entry: ModelEntry, parameters: dict[str, Any], shared: dict[str, Any]) -> BaseModel:
        from tdopt.sbml.model import SBMLModel

        if entry.events is not None:
            raise InputError("has 'events' beside 'sbml'. Write them into the SBML file.", ("events",))
        with within("sbml"):
            path = self._path_of(entry.sbml or "", "names the SBML file {!r}, which does not exist.")
        model = SBMLModel(path, parameters, **shared)
        self.tables += model.files[1:]
        return model

    def _prior(self, entry: str | PriorEntry, parameters: list[str], units: dict[str, str] | None) -> Prior:
        if isinstance(entry, str):
            return read_prior(self._path_of(entry), parameters, units)
        return Prior.sample(**entry.model_dump(exclude_none=True))

    def _candidates(self, file: ProblemFile, name: str) -> Table:
        with within("candidates"):
            path = self._path_of(name)
        factors = file.model_dump(exclude_none=True).get("factors")
        names = [] if factors else list(dict.fromkeys(_free_names(file)))
        return read_candidates(path, factors, names, file.units)

    def _start(self, entry: str | list[StartEntry], problem: Problem) -> Design:
        if isinstance(entry, str):
            return read_design(self._path_of(entry), problem)
        weights = [row.weight for row in entry]
        if None in weights and any(weight is not None for weight in weights):
            raise InputError("give a weight for every point of 'start', or for none.", (weights.index(None),))
        design = Design([row.point for row in entry], None if None in weights else weights)
        design.arrays(problem.space)
        return design

    def _path_of(self, name: str, missing: str = "the table {!r} does not exist.") -> str:
        """The path of a file beside the problem, written with either kind of slash."""
        path = os.path.join(self._folder, name.replace("\\", "/"))
        if not os.path.isfile(path):
            raise InputError(f"{missing.format(path)} Its path counts from the problem's folder.")
        self.tables.append(path)
        return path


def _prior_columns(model: ModelEntry, file: ProblemFile) -> list[str]:
    """The names that a prior may use. A parameter ``V`` by level has ``V[A]``, ``V[B]`` and so on."""
    columns = []
    for name, entry in (model.parameters or {}).items():
        if not isinstance(entry, ParameterEntry) or entry.by is None:
            columns.append(name)
            continue
        declared = getattr((file.factors or {}).get(entry.by), "levels", None)
        levels = declared or (entry.value if isinstance(entry.value, dict) else ())
        columns += [f"{name}[{level_label(level)}]" for level in levels]
    return columns


def _free_names(file: ProblemFile) -> Iterator[str]:
    """The names that formulas use and that nothing defines, which only factors can be."""
    responses = {"mean"}
    for model in file.models.values():
        define, states = model.define or {}, model.states or {}
        formulas: list[Any] = [*define.values(), *(model.responses or {}).values()]
        formulas += [formula for state in states.values() for formula in (state.initial, state.rate)]
        formulas += [part for dose in model.doses or () for part in (dose.amount, dose.time, dose.duration)]
        if model.sbml is not None:
            formulas = []  # Its names may be the SBML file's. Such a problem lists its factors.
        yield from (p.by for p in (model.parameters or {}).values() if isinstance(p, ParameterEntry) and p.by)
        yield from _names_in(formulas, {*define, *states, *(model.parameters or {})})
        yield from [model.time] if model.time else []
        responses.update(model.responses or states)
    for spread in (file.noise.sd, file.noise.shape) if file.noise else ():
        yield from _names_in(list(spread.values()) if isinstance(spread, dict) else [spread], responses)
    yield from _names_in([file.cost], set())
    for constraint in file.constraints or ():
        with suppress(InputError):  # The problem reports a faulty constraint, with its place.
            yield from _names_in([side.text for side in parse_relation(constraint).sides], set())


def _names_in(formulas: list[Any], defined: set[str]) -> list[str]:
    names = [name for text in formulas if isinstance(text, str) for name in Formula(text).names]
    return [name for name in names if name not in defined and name not in CONSTANTS and not is_level(name)]
