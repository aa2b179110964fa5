"""What a solve has found, as plain values."""

from dataclasses import dataclass, field
from typing import Any, Literal

from tdopt.problem.design import Design
from tdopt.results.layout import Layout

Status = Literal["converged", "iteration_limit", "time_limit", "stalled", "interrupted"]


@dataclass(frozen=True)
class Proof:
    """The design's value is at least ``lower_bound``, and no design's exceeds ``upper_bound``."""

    lower_bound: float
    upper_bound: float
    efficiency: float
    lower_by: str  # "convexity", a solver's name, or several joined by "and"
    upper_by: str  # "enumeration" or a solver's name


@dataclass(frozen=True)
class BestFit:
    """A rival's fitted parameters. Those of one comparison and prior row have shares that sum to 1.

    Mixed by these shares, the distances of a result's ``fits`` nowhere exceed its ``upper_bound``.
    """

    reference: str
    rival: str
    parameters: dict[str, float]
    share: float = 1.0
    at_bounds: tuple[str, ...] = ()
    prior_row: int | None = None  # counted from 0, where the reference has a prior


@dataclass(frozen=True)
class ComparisonValue:
    """How far the design separates one pair. ``optimum`` is the pair's own, where it was computed."""

    reference: str
    rival: str
    weight: float
    value: float
    separation: Literal["good", "poor", "none"]
    optimum: float | None = None
    efficiency: float | None = None
    share: float | None = None  # under maximin, the share of this pair's efficiency in the upper bound


@dataclass(frozen=True)
class SolverUse:
    """The solver that served a role."""

    name: str
    version: str
    calls: int
    seconds: float
    building_seconds: float | None = None  # the part of `seconds` spent outside the solver
    solving_seconds: float | None = None


@dataclass(frozen=True)
class Step:
    """The bounds after an iteration."""

    iteration: int
    seconds: float
    value: float
    upper_bound: float


@dataclass(frozen=True)
class Findings:
    """The fields of a ``Result``."""

    status: Status
    method: str
    value: float
    upper_bound: float
    efficiency: float
    proof: Proof | None
    design: Design
    fits: tuple[BestFit, ...]
    solvers: dict[str, SolverUse]
    iterations: int
    seconds: float
    warnings: tuple[str, ...] = ()
    proof_reason: str | None = None
    sampled: str = ""
    comparisons: tuple[ComparisonValue, ...] = ()
    name: str = ""
    profile: str = "default"
    criterion: str = "T"
    combine: str = "sum"
    history: tuple[Step, ...] = field(default=(), repr=False)
    meshes: dict[str, dict[str, Any]] = field(default_factory=dict)  # by model; "checked" says if refined
    model_calls: dict[str, dict[str, int]] = field(default_factory=dict)  # by black box: calls, failures
    curves: dict[str, Any] = field(default_factory=dict, repr=False)  # what the plots are drawn from
    inputs: tuple[str, ...] = field(default=(), repr=False, compare=False)  # files that `save` must spare
    best_fits: tuple[BestFit, ...] = field(default=(), kw_only=True)  # only those that `fits` lacks
    layout: Layout | None = field(default=None, repr=False, kw_only=True)  # units, samples, switches, costs

    @property
    def converged(self) -> bool:
        return self.status == "converged"
