"""What ``compare`` gives back."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdopt.comparing.row import COLUMNS, Row
from tdopt.errors import InputError, listing
from tdopt.files.tables.spreadsheets import as_text
from tdopt.files.text import FilePath
from tdopt.files.writing import check_writable, json_text, write_atomically
from tdopt.report.document import paragraph, plain, table
from tdopt.solvers.capabilities import ROLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1

_SUFFIXES = (".csv", ".json", ".png", ".svg", ".pdf")
#: The roles, with the quadratic programs of the second-order steps after the weights.
_TIMED = (ROLES[0], "step", *ROLES[1:])
_STYLES = {"value": ".7g", "gap": ".1e", "accuracy": ".1e", "seconds": ".2f"}
_LEGEND = (
    "One evaluator rescored every design. gap: its relative shortfall from an upper bound on the optimum. "
    "accuracy: its largest directional derivative, as in the paper. Times are in seconds. A role's "
    "time is building + solving: what tdopt spends on starts, models and checks, and what the solver spends."
)


@dataclass(frozen=True)
class ComparisonTable:
    """The rows of a comparison, by problem, then method, then profile."""

    rows: tuple[Row, ...]
    interrupted: bool = False
    inputs: tuple[str, ...] = field(default=(), repr=False, compare=False)  # files that `save` must spare

    def to_dict(self) -> dict[str, Any]:
        """What ``tdopt compare --json`` prints."""
        return {"format": FORMAT, "rows": [row.to_dict() for row in self.rows]}

    def plot(self) -> "Figure":
        """A Matplotlib figure of gap against time."""
        from tdopt.comparing.plot import gap_figure

        return gap_figure(self.rows)

    def save(self, path: FilePath) -> None:
        """Write the rows (.csv or .json) or the plot (.png, .svg or .pdf)."""
        suffix = check_output(path, self.inputs)
        if suffix == ".csv":
            write_atomically(path, self._csv(), own_opening=",".join(COLUMNS))
        elif suffix == ".json":
            write_atomically(path, json_text(self.to_dict()) + "\n")
        else:
            from tdopt.comparing.plot import rendered

            write_atomically(path, rendered(self.plot(), suffix[1:]))

    def _csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text)
        parts = [(role, part) for role in ROLES for part in ("name", "calls", "seconds")]
        # These stand after the reason, so that the columns before it keep their places.
        more = [(role, part) for role in ROLES for part in ("building_seconds", "solving_seconds")]
        more += [("step", part) for part in ("name", "calls", "seconds")]
        writer.writerow([*COLUMNS, *map("_".join, parts), "reason", *map("_".join, more)])
        for entry in self.to_dict()["rows"]:
            uses = [entry["solvers"].get(role, {}).get(part) for role, part in parts + more]
            uses.insert(len(parts), entry["reason"] and entry["reason"].replace("\n", " "))
            writer.writerow(map(_cell, [*(entry[name] for name in COLUMNS), *uses]))
        return text.getvalue()

    def __str__(self) -> str:
        by_problem = defaultdict(list)
        for row in self.rows:
            by_problem[row.problem].append(row)
        return "\n\n".join([*map(_section, by_problem.values()), paragraph(_LEGEND)])


def check_output(path: FilePath, inputs: Iterable[FilePath]) -> str:
    """The suffix of ``path``, if a comparison can be saved there."""
    check_writable(path, inputs, ",".join(COLUMNS))
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"the name must end in one of {listing(_SUFFIXES)}.", place=str(path))
    return suffix


def _cell(value: Any) -> Any:
    """``value`` in a form that no spreadsheet runs as a formula."""
    if not isinstance(value, str):
        return value
    return as_text(plain(value)) if as_text(value) == value else f"'{plain(value)}"


def _time(use: dict[str, Any] | None) -> str:
    """A role's seconds, as building + solving where the solver needs any building."""
    if use is None:
        return ""
    if not use["building_seconds"]:
        return f"{use['seconds']:.2f}"
    return f"{use['building_seconds']:.2f}+{use['solving_seconds']:.2f}"


def _section(rows: list[Row]) -> str:
    entries = [row.to_dict() for row in rows]
    columns = [name for name in COLUMNS[1:] if name != "iterations"]
    roles = [role for role in _TIMED if any(role in entry["solvers"] for entry in entries)]
    cells = [
        ["" if entry[name] is None else format(entry[name], _STYLES.get(name, "")) for name in columns]
        + [_time(entry["solvers"].get(role)) for role in roles]
        for entry in entries
    ]
    reasons = defaultdict(list)
    for row in rows:
        if row.reason:
            reasons[row.reason].append(f"{row.method} with {row.profile}")
    notes = []
    for reason, names in reasons.items():
        first, *others = reason.split("\n")
        notes += [
            paragraph(f"{', '.join(names)}: {first}", "  "),
            *(paragraph(f"  {line}", "    ") for line in others),
        ]
    return "\n".join([plain(rows[0].problem), table([*columns, *roles], cells, left=range(3)), *notes])
