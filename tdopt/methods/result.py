"""What a solve gives back."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tdopt.problem.design import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1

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
    """A rival's best parameters. Fits that tie have shares that sum to 1."""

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


@dataclass(frozen=True)
class SolverUse:
    """The solver that served a role."""

    name: str
    version: str
    calls: int
    seconds: float


@dataclass(frozen=True)
class Step:
    """The bounds after an iteration."""

    iteration: int
    seconds: float
    value: float
    upper_bound: float


@dataclass(frozen=True)
class Result:
    """The best design found, how good it is, and how it was found.

    ``upper_bound`` and ``efficiency`` come from the search. ``proof`` holds only what was established
    globally; where it is None, ``proof_reason`` says why, and ``sampled`` what was done instead.
    """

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

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def to_dict(self) -> dict[str, Any]:
        """What ``tdopt solve --json`` prints. An upper bound that is still infinite is None."""
        return {"format": FORMAT, **json_ready(self)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for ``tdopt.load_result`` and ``tdopt report``."""
        from tdopt.files.json_text import json_text
        from tdopt.files.writing import write_atomically

        write_atomically(path, json_text(self.to_dict()) + "\n", self.inputs)

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure: "models" (the default), "derivative" or "convergence"."""
        from tdopt.report.plots import plot

        return plot(self, kind)

    def __str__(self) -> str:
        from tdopt.report.text import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from tdopt.report.page import result_html

        return result_html(self)


def json_ready(value: Any) -> Any:
    """``value`` in JSON's own types. A number that is not finite becomes None."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Design):
        return [{"point": dict(point), "weight": weight} for point, weight in value]
    if isinstance(value, list | tuple):
        return [json_ready(each) for each in value]
    if isinstance(value, Mapping):
        return {name: json_ready(each) for name, each in value.items()}
    if is_dataclass(value):
        return {each.name: json_ready(getattr(value, each.name)) for each in fields(value) if each.compare}
    return value
