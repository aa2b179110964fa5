"""The form of the panels that plots are drawn from, checked because a saved result can be edited."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, TypeAdapter, ValidationError, model_validator

from tdopt.errors import InputError

Number = Annotated[float, Field(ge=-1e300, le=1e300)]
Numbers = Annotated[list[Number | None], Field(max_length=50_000)]
Threshold = Annotated[float, Field(ge=1e-300, le=1e300)] | None
Names = Annotated[list[str], Field(max_length=10_000)]


class Line(BaseModel):
    """A curve over a panel's ``x``."""

    label: str = ""
    y: Numbers


class Mark(BaseModel):
    """A support point. In the plot of the models, ``rivals`` holds their means there."""

    x: Number | None
    y: Number | None
    weight: Annotated[float, Field(ge=0, le=1)] | None = None
    rivals: Annotated[list[Number | None], Field(max_length=20)] = []


class Input(BaseModel):
    """An input of a run: it takes each of its ``values``, within its ``range``, from one of the ``times``."""

    label: str = ""
    times: Annotated[list[Number], Field(min_length=1, max_length=1000)]
    values: Annotated[list[Number], Field(min_length=1, max_length=1000)]
    range: tuple[Number, Number]
    names: Names = []


class Panel(BaseModel):
    """``lines`` over ``x``, or colours ``z`` at the points ``x``, ``y``, which may span a ``grid``.

    An axis is logarithmic from its ``log_from`` on, and its ``names`` stand for 0, 1 and so on. ``data``
    are measurements, ``band`` is a range about the first line, and ``limit`` the limit of detection. A
    panel that is ``sampled`` shows one run, with its ``doses`` (start, duration) and its ``inputs``.
    ``censored`` are measurements beyond a limit, as (x, limit, side), and ``outliers`` get a ring. A
    ``diagonal`` marks where y equals x.
    """

    title: str = ""
    x_label: str = ""
    y_label: str = ""
    x: Annotated[Numbers, Field(min_length=1)]
    x_log_from: Threshold = None
    y_log_from: Threshold = None
    x_names: Names = []
    y_names: Names = []
    discrete: bool = False
    joined: bool = True
    lines: Annotated[list[Line], Field(max_length=100)] = []
    band: tuple[Numbers, Numbers] | None = None
    marks: Annotated[list[Mark], Field(max_length=1000)] = []
    data: Annotated[list[tuple[Number | None, Number | None]], Field(max_length=50_000)] = []
    censored: Annotated[list[tuple[Number, Number, int]], Field(max_length=50_000)] = []
    outliers: Annotated[list[tuple[Number, Number]], Field(max_length=50_000)] = []
    diagonal: bool = False
    y: Numbers = []
    z: Numbers | None = None
    grid: bool = False
    limit: Number | None = None
    sampled: bool = False
    doses: Annotated[list[tuple[Number, Number]], Field(max_length=2000)] = []
    inputs: Annotated[list[Input], Field(max_length=5)] = []

    @model_validator(mode="after")
    def _lengths_agree(self) -> Self:
        along = [*(line.y for line in self.lines), *(self.band or ())]
        if self.z is not None and not self.grid:
            along += [self.y, self.z]
        if any(len(each) != len(self.x) for each in along) or any(
            len(each.times) != len(each.values) for each in self.inputs
        ):
            raise ValueError("its lists differ in length")
        if self.grid and (None in self.x + self.y or not 0 < len(self.x) * len(self.y) == len(self.z or ())):
            raise ValueError("its grid is incomplete")
        return self


_PANELS: TypeAdapter[list[Panel]] = TypeAdapter(Annotated[list[Panel], Field(min_length=1, max_length=16)])


def panels_from(entry: Any, kind: str) -> list[Panel]:
    """The panels of one kind of plot, from a result's ``curves``."""
    try:
        return _PANELS.validate_python(entry)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, ("curves", kind, *first["loc"])))
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"the plot '{kind}' cannot be drawn. At {where}: {cause}.") from None
