"""What the results of ``evaluate``, ``plan`` and ``analyze`` share."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tdopt.errors import InputError
from tdopt.methods.result import FORMAT, json_ready
from tdopt.problem.checks import number
from tdopt.problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Prints as text, shows as HTML in Jupyter, and converts to JSON's types."""

    name: str
    warnings: tuple[str, ...]
    curves: dict[str, Any] = field(repr=False, compare=False)  # what the plots are drawn from
    inputs: tuple[str, ...] = field(repr=False, compare=False)  # files that no output may overwrite

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with ``--json``."""
        entries = json_ready(self)
        shared = {name: entries.pop(name) for name in ("name", "warnings")}
        return {"format": FORMAT, **entries, **shared}

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure of one ``kind``, by default the first that there is."""
        from tdopt.report.plots import plot

        return plot(self, kind)

    def __str__(self) -> str:
        from tdopt.report.lab import outcome_text

        return outcome_text(self)

    def _repr_html_(self) -> str:
        from tdopt.report.page import result_html

        return result_html(self)


def check_problem(problem: Any) -> None:
    """Refuse anything but a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"this needs a tdopt.Problem, not {problem!r}. Read a file with tdopt.load(path).")


def chance(value: Any, what: str, example: float) -> float:
    """``value`` as a probability that is neither 0 nor 1."""
    if not 1e-9 <= number(value, what) <= 1 - 1e-9:
        raise InputError(f"{what} must lie between 0 and 1, such as {example}, not {value:g}.")
    return float(value)
