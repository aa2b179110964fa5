"""One row of a comparison."""

from dataclasses import dataclass, field
from typing import Any

from tdopt.results.base import json_ready
from tdopt.results.result import Result

COLUMNS = (
    "problem",
    "method",
    "profile",
    "status",
    "value",
    "gap",
    "accuracy",
    "support",
    "iterations",
    "seconds",
)


@dataclass(frozen=True)
class Row:
    """One run. ``value``, ``gap`` and ``accuracy`` are the common evaluator's; ``result`` is the run's own.

    ``status`` is the result's, or else "refused", "unavailable", "failed", "crashed", "killed" or
    "interrupted", with a ``reason``.
    """

    problem: str
    method: str
    profile: str
    status: str
    reason: str = ""
    value: float | None = None
    gap: float | None = None
    accuracy: float | None = None
    result: Result | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        result = self.result
        entries = {name: getattr(self, name, None) for name in COLUMNS} | {"reason": self.reason or None}
        entries |= {
            "support": result and len(result.design),
            "iterations": result and result.iterations,
            "seconds": result and result.seconds,
            "solvers": result.solvers if result else {},
            "reported_value": result and result.value,
            "proof": result and result.proof,
            "design": result and result.design,
        }
        return json_ready(entries)
