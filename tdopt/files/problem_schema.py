"""The structure of a problem file. What its entries mean is checked in ``tdopt.problem``."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, WithJsonSchema

from tdopt.files.yaml_file import number_in
from tdopt.problem.noise import FAMILIES

FORMAT = 1


def _unquoted(value: Any) -> Any:
    number = number_in(value.strip()) if isinstance(value, str) else None
    return value if number is None else number


def _as_text(value: Any) -> Any:
    """What YAML took for a number or a keyword, as in a model called ``1`` or ``null``."""
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, int | float) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _shape(value: Any) -> str:
    if isinstance(value, dict | BaseModel):
        return "<mapping>"
    return "<list>" if isinstance(value, list) else "<scalar>"


def _level_shape(value: Any) -> str | None:
    if value is None or isinstance(value, dict | list):
        return None
    return "name" if isinstance(_unquoted(value), str | bool) else "number"


def _by_shape(expected: str, shape: Callable[[Any], str | None] = _shape) -> Discriminator:
    """Chooses among alternatives by the entry's shape, so that an error speaks of the one that was meant."""
    return Discriminator(shape, custom_error_type="shape", custom_error_message=expected)


def _word(*known: str) -> WithJsonSchema:
    """Offers ``known`` in editors. The problem itself refuses other words, and suggests the near one."""
    return WithJsonSchema({"enum": list(known)})


Number = Annotated[float, BeforeValidator(_unquoted)]
Whole = Annotated[Number, WithJsonSchema({"type": "integer"})]
Name = Annotated[str, BeforeValidator(_as_text), WithJsonSchema({"type": ["string", "number"]})]
Pair = Annotated[list[Number], Field(json_schema_extra={"minItems": 2, "maxItems": 2})]
Level = Annotated[
    Annotated[Number, Tag("number")] | Annotated[Name, Tag("name")],
    _by_shape("a number or a name", _level_shape),
    WithJsonSchema({"type": ["number", "string"]}),
]
Point = dict[str, Level]
Expression = Annotated[
    Annotated[str, Tag("str")] | Annotated[float, Tag("number")],
    _by_shape("a formula or a number", lambda v: "number" if type(v) in (int, float) else type(v).__name__),
]
Spread = Annotated[
    Annotated[Expression, Tag("<scalar>")] | Annotated[dict[str, Expression], Tag("<mapping>")],
    _by_shape("a number, a formula, or one of those for each response"),
]
Samples = Annotated[
    Annotated[Whole, Tag("<scalar>")] | Annotated[list[Number], Tag("<list>")],
    _by_shape("the number of samples in a run, or the list of their values"),
]
NumberForEach = Annotated[
    Annotated[Number, Tag("<scalar>")] | Annotated[dict[str, Number], Tag("<mapping>")],
    _by_shape("a number, or a mapping of 'name: number' entries"),
]
PairForEach = Annotated[
    Annotated[Pair, Tag("<list>")] | Annotated[dict[str, Pair], Tag("<mapping>")],
    _by_shape("a list [low, high], or one for each level"),
]


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class FactorEntry(Entry):
    """Levels, a range, or the fixed samples of every run."""

    levels: list[Level] | None = Field(None, description="The only values, or names, that the factor takes.")
    range: Pair | None = Field(None, description="[low, high]")
    step: Number | None = Field(None, description="Run sheets use whole multiples of it.")
    digits: Whole | None = Field(None, description="Run sheets use so many significant digits.")
    samples: Samples | None = Field(
        None, description="The values at which every run is measured, or how many to choose for each run."
    )
    spacing: Number | None = Field(None, description="The least distance between the samples of a run.")
    switches: list[Number] | None = Field(None, description="The times at which it takes a new value.")


class ParameterEntry(Entry):
    """A parameter of a model that may serve in either role."""

    by: Name | None = Field(None, description="A factor with levels. Each level gets its own value and fit.")
    value: NumberForEach | None = Field(None, description="Used when the model is the reference.")
    bounds: PairForEach | None = Field(
        None, description="[low, high], within which it is fitted as the rival."
    )


class StateEntry(Entry):
    """A state of a differential equation."""

    initial: Expression = Field(description="Its value at time 0.")
    rate: Expression = Field(description="Its derivative with respect to time.")


class DoseEntry(Entry):
    """An amount that is added to a state."""

    state: Name
    amount: Expression
    time: Expression | None = Field(None, description="When it starts. 0 if left out.")
    duration: Expression | None = Field(None, description="It is given evenly over so long, or else at once.")
    every: Expression | None = Field(None, description="The time from one repeat to the next.")
    count: Whole | None = Field(None, description="How many times it is given.")


class EventEntry(Entry):
    """States are set to new values at a known time."""

    time: Expression
    assign: dict[str, Expression] = Field(description="The new value of each state that changes.")


class DistributionEntry(Entry):
    """One distribution."""

    normal: Pair | None = Field(None, description="[mean, sd]")
    lognormal: Pair | None = Field(None, description="[median, sd of the log]")
    uniform: Pair | None = Field(None, description="[low, high]")


class PriorEntry(Entry):
    """Independent distributions, sampled by seeded quasi-Monte Carlo."""

    distributions: dict[str, DistributionEntry] = Field(description="One for each uncertain parameter.")
    samples: Whole | None = Field(None, description="How many rows to draw. 64 if left out.")
    seed: Whole | None = Field(None, description="0 if left out.")


class ComparisonEntry(Entry):
    """The rival is fitted to the reference."""

    reference: Name
    rival: Name
    weight: Number | None = Field(None, description="Used as given. 1/count if left out.")


class NoiseEntry(Entry):
    """How measurements scatter. A response is always the mean."""

    family: Annotated[str, _word(*FAMILIES)] = "normal"
    sd: Spread | None = Field(None, description="For normal noise, and for the log of lognormal noise.")
    shape: Spread | None = Field(None, description="For gamma noise.")
    correlation_time: Number | None = Field(
        None, description="Errors within a run have the correlation exp(-|Δt| / correlation_time)."
    )
    limit: NumberForEach | None = Field(
        None, description="The lowest value that can be measured, for all responses or for each."
    )


class MeshEntry(Entry):
    """A fixed discretisation of differential equations on [0, time]."""

    scheme: Annotated[str, _word("radau", "backward")] = "radau"
    elements: Whole | None = Field(None, description="The number of equal elements.")
    points: Whole | None = Field(None, description="The Radau points in each element.")


class StartEntry(Entry):
    """A point of the starting design."""

    point: Point
    weight: Number | None = Field(None, description="Give it for every point or for none.")


FactorForm = Annotated[
    Annotated[Pair, Tag("<list>")] | Annotated[FactorEntry, Tag("<mapping>")],
    _by_shape("a range [low, high], or {levels: [...]}"),
]
ParameterForm = Annotated[
    Annotated[Number, Tag("<scalar>")]
    | Annotated[Pair, Tag("<list>")]
    | Annotated[ParameterEntry, Tag("<mapping>")],
    _by_shape("a number, [low, high] or {value: ..., bounds: [low, high]}"),
]
PriorForm = Annotated[
    Annotated[str, Tag("<scalar>")] | Annotated[PriorEntry, Tag("<mapping>")],
    _by_shape("the name of a table file, or {distributions: ...}"),
]
CandidatesForm = Annotated[
    Annotated[str, Tag("<scalar>")] | Annotated[list[Point], Tag("<list>")],
    _by_shape("the name of a table file, or a list of points such as {x: 1}"),
]
StartForm = Annotated[
    Annotated[str, Tag("<scalar>")] | Annotated[list[StartEntry], Tag("<list>")],
    _by_shape("the name of a table file, or a list of {point: ..., weight: ...}"),
]


class ModelEntry(Entry):
    """An algebraic model, or with time and states (or sbml) a system of differential equations."""

    parameters: dict[str, ParameterForm | None] | None = Field(
        None, description="Each a number (fixed), [low, high] (fitted), or {value, bounds} (either)."
    )
    define: dict[str, Expression] | None = Field(None, description="Named intermediate formulas, in order.")
    responses: dict[str, Expression] | None = Field(None, description="What is measured, matched by name.")
    time: Name | None = Field(None, description="The factor that is the measurement time, counted from 0.")
    states: dict[str, StateEntry] | None = None
    sbml: str | None = Field(
        None, description="An SBML file that holds the states, from the problem's folder."
    )
    doses: list[DoseEntry] | None = None
    events: list[EventEntry] | None = None
    steady_state: dict[str, Expression] | None = Field(
        None, description="A run starts from the steady state under these values of factors and parameters."
    )
    prior: PriorForm | None = Field(None, description="Uncertainty about the parameters as a reference.")


class ProblemFile(Entry):
    """A tdopt problem: the experiments that can be run, and the models to tell apart."""

    schema_address: str | None = Field(None, alias="$schema", description="For editors. It is not read.")
    format: Literal[1] = Field(1, description="The version of the file format.")
    name: Name | None = Field(None, description="Free text.")
    factors: dict[str, FactorForm] | None = Field(None, description="The settings of an experiment.")
    candidates: CandidatesForm | None = Field(None, description="The only experiments that can be run.")
    constraints: Annotated[list[str], BeforeValidator(_listed)] | None = Field(
        None, description="Inequalities and equations on the factors, such as S + 2*I <= 40."
    )
    models: dict[str, ModelEntry] = Field(description="The models, by name. A design needs at least two.")
    cost: Expression | None = Field(None, description="What a run costs: a positive formula of the factors.")
    units: dict[str, Name] | None = Field(
        None, description="Labels for factors and responses. None is converted."
    )
    comparisons: list[ComparisonEntry] | None = Field(
        None, description="If left out, the first model against each other one."
    )
    combine: Annotated[str, _word("sum", "maximin")] = "sum"
    criterion: Annotated[str, _word("T", "KL")] = "T"
    noise: NoiseEntry | None = None
    mesh: MeshEntry | None = Field(None, description="If left out, it is chosen and checked automatically.")
    start: StartForm | None = Field(None, description="A design to start the search from.")


def json_schema() -> dict[str, Any]:
    """The JSON Schema of problem files, for editors."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **ProblemFile.model_json_schema()}


if __name__ == "__main__":
    import json

    print(json.dumps(json_schema(), indent=2))
