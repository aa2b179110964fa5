"""A PEtab problem's tables, read with the petab library and checked against each other.

The format is that of PEtab version 1 (petab.readthedocs.io). The library would follow any path or address
in a problem, so it gets the text of each file, not its name.
"""

import io
import math
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from tdopt import limits
from tdopt.errors import InputError, suggestion, within
from tdopt.files.text import read_text
from tdopt.files.yaml_file import read_yaml
from tdopt.importing.petab_math import parse_petab
from tdopt.sbml.document import optional_library
from tdopt.sbml.expressions import Node
from tdopt.sbml.xml_text import file_within

#: A number, or the id of a parameter.
Value = float | str
#: The condition at rest before a run, which is empty if there is none, and the run's own.
Experiment = tuple[str, str]

_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_REQUIRED = {
    "condition": ("conditionId",),
    "observable": ("observableId", "observableFormula", "noiseFormula"),
    "measurement": ("observableId", "simulationConditionId", "time", "measurement"),
    "parameter": ("parameterId", "estimate"),
}


@dataclass(frozen=True)
class TableParameter:
    """A row of the parameter table, on the linear scale. What the table leaves empty is NaN."""

    value: float
    low: float
    high: float
    estimated: bool
    has_prior: bool


@dataclass(frozen=True)
class Observable:
    """A row of the observables table. ``scale`` is "lin", "log" or "log10"."""

    formula: Node
    sd: Node
    scale: str
    distribution: str


@dataclass(frozen=True)
class Measurement:
    """A row of the measurement table, with the values of its observable's placeholders."""

    observable: str
    experiment: Experiment
    time: float
    value: float
    observable_parameters: tuple[Value, ...]
    noise_parameters: tuple[Value, ...]


@dataclass(frozen=True)
class Petab:
    """A whole problem. A condition maps ids to values, and lacks those that it leaves to the model."""

    sbml: str
    parameters: dict[str, TableParameter]
    conditions: dict[str, dict[str, Value]]
    observables: dict[str, Observable]
    measurements: list[Measurement]
    files: tuple[str, ...]


def read_petab(path: str) -> Petab:
    """The problem that a PEtab YAML file lists."""
    files = _listed_files(path)
    parameters = {row.id("parameterId"): _parameter(row) for row in _rows(files, "parameter")}
    conditions = {row.id("conditionId"): _condition(row) for row in _rows(files, "condition")}
    observables = {row.id("observableId"): _observable(row) for row in _rows(files, "observable")}
    measurements = [measurement_in(row, observables, conditions) for row in _rows(files, "measurement")]
    if not measurements:
        raise InputError("the table has no measurements.", place=files["measurement"][0])
    every = tuple(each for paths in files.values() for each in paths)
    return Petab(files["sbml"][0], parameters, conditions, observables, measurements, (path, *every))


@dataclass(frozen=True)
class Row:
    """The cells of a table's row that are not empty, and its ``file:line``."""

    cells: dict[str, Any]
    place: str

    def text(self, column: str, default: str | None = None) -> str:
        if column not in self.cells and default is None:
            raise InputError(f"the column '{column}' is empty in this row.", place=self.place)
        return str(self.cells.get(column, default)).strip()

    def id(self, column: str) -> str:
        if not _ID.fullmatch(name := self.text(column)):
            raise InputError(f"{name[:60]!r} in the column '{column}' is no valid id.", place=self.place)
        return name

    def value(self, column: str) -> Value:
        try:
            return float(self.text(column, "nan"))
        except ValueError:
            return self.id(column)

    def number(self, column: str) -> float:
        if isinstance(value := self.value(column), str):
            raise InputError(f"the column '{column}' needs a number, not {value!r}.", place=self.place)
        return value

    def among(self, column: str, known: Any, default: str | None = None) -> str:
        if (name := self.text(column, default)) not in known:
            hint = suggestion(name, filter(None, known))
            raise InputError(f"the {column} {name[:60]!r} is unknown. {hint}", place=self.place)
        return name


def table_rows(path: str, kind: str) -> Iterator[Row]:
    """The rows of one table, of the ``kind`` "condition", "observable", "measurement" or "parameter"."""
    petab, pandas = optional_library("petab.v1"), optional_library("pandas")
    text = read_text(path, limits.TABLE_BYTES)
    header = text.partition("\n")[0].split("\t")
    if (text.count("\n") + 1) * len(header) > limits.TABLE_CELLS:
        raise InputError(f"the table has more than the limit of {limits.TABLE_CELLS:,} cells.", place=path)
    for column in (column for column in _REQUIRED[kind] if column not in map(str.strip, header)):
        raise InputError(f"the table has no column '{column}'. Its cells must be parted by tabs.", place=path)
    try:
        # Spreadsheets end rows with spare tabs, for which pandas would shift all columns.
        source = io.StringIO("\n".join(line.rstrip("\t") for line in text.split("\n")))
        frame = pandas.read_csv(source, sep="\t", dtype=str, skip_blank_lines=False)
        frame = frame.rename(columns=str.strip).dropna(how="all")
        lines = frame.index + 2
        with warnings.catch_warnings(action="ignore"):  # Those of pandas about petab's own code.
            frame = getattr(petab, f"get_{kind}_df")(frame)
    except (ValueError, KeyError, TypeError, AssertionError) as error:
        raise InputError(f"this is not a valid PEtab table: {str(error).strip()[:300]}", place=path) from None
    frame, seen = frame.reset_index(drop=kind == "measurement"), set()
    for line, cells in zip(lines, frame.to_dict("records"), strict=True):
        filled = {name: cell for name, cell in cells.items() if isinstance(cell, str) and cell.strip()}
        row = Row(filled, f"{path}:{line}")
        if kind != "measurement" and (name := row.id(_REQUIRED[kind][0])) in seen:
            raise InputError(f"the id '{name}' is in this table twice.", place=row.place)
        seen.add(row.text(_REQUIRED[kind][0]))
        yield row


def measurement_in(row: Row, observables: Any, conditions: Any) -> Measurement:
    """A row of a measurement table, whose ids must be among those given."""
    split = optional_library("petab.v1").split_parameter_replacement_list
    try:
        overrides = [split(row.text(column, "")) for column in ("observableParameters", "noiseParameters")]
    except ValueError as error:
        raise InputError(str(error), place=row.place) from None
    if not row.number("time") >= 0:
        raise InputError("the time must be 0 or more.", place=row.place)
    at_rest = "preequilibrationConditionId"
    return Measurement(
        row.among("observableId", observables),
        (
            row.among(at_rest, conditions) if at_rest in row.cells else "",
            row.among("simulationConditionId", conditions),
        ),
        row.number("time"),
        row.number("measurement"),
        *(tuple(v if isinstance(v, str) else float(v) for v in values) for values in overrides),
    )


def _listed_files(path: str) -> dict[str, list[str]]:
    """The paths of the problem's files, by kind."""
    data = read_yaml(path).data
    if not isinstance(data, dict) or "format_version" not in data:
        raise InputError("this is not a PEtab problem, which has a 'format_version', nor SBML.", place=path)
    if str(data["format_version"]).partition(".")[0] != "1":
        raise InputError(
            f"this is PEtab version {data['format_version']}. tdopt reads version 1.", place=path
        )
    problems = data.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise InputError("tdopt imports PEtab problems with exactly one entry under 'problems'.", place=path)
    listed = {
        kind: problems[0].get(f"{kind}_files") for kind in ("sbml", "condition", "observable", "measurement")
    }
    files = {}
    for kind, names in (listed | {"parameter": data.get("parameter_file")}).items():
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"the problem lists no {kind} file.", place=path)
        files[kind] = [file_within(os.path.dirname(path), name, path) for name in dict.fromkeys(names)]
    if len(files["sbml"]) > 1:
        raise InputError("the problem has several SBML files. tdopt imports problems with one.", place=path)
    return files


def _rows(files: dict[str, list[str]], kind: str) -> Iterator[Row]:
    return (row for path in files[kind] for row in table_rows(path, kind))


def _parameter(row: Row) -> TableParameter:
    value, low, high = map(row.number, ("nominalValue", "lowerBound", "upperBound"))
    estimated = row.text("estimate").lower() in ("1", "1.0", "true")
    return TableParameter(value, low, high, estimated, "objectivePriorType" in row.cells)


def _condition(row: Row) -> dict[str, Value]:
    values = {name: row.value(name) for name in row.cells if name not in ("conditionId", "conditionName")}
    return {name: value for name, value in values.items() if isinstance(value, str) or not math.isnan(value)}


def _observable(row: Row) -> Observable:
    try:
        with within(subject=f"the observable '{row.id('observableId')}'"):
            formula, sd = (parse_petab(row.text(column)) for column in ("observableFormula", "noiseFormula"))
    except InputError as error:
        error.place = error.place or row.place
        raise
    scale = row.among("observableTransformation", ("lin", "log", "log10"), "lin")
    return Observable(formula, sd, scale, row.among("noiseDistribution", ("normal", "laplace"), "normal"))
