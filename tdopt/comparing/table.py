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
_STYLES = {"value": ".7g", "gap": ".1e", "accuracy": ".1e", "seconds": ".2f"}
_LEGEND = (
    "One evaluator rescored every design. gap: its relative shortfall from an upper bound on the optimum. "
    "accuracy: its largest directional derivative, as in the paper. Times are in seconds."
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
        writer.writerow([*COLUMNS, *(f"{role}_{part}" for role, part in parts), "reason"])
        for entry in self.to_dict()["rows"]:
            uses = (entry["solvers"].get(role, {}).get(part) for role, part in parts)
            writer.writerow(map(_cell, [*(entry[name] for name in COLUMNS), *uses, entry["reason"]]))
        return text.getvalue()

    def __str__(self) -> str:
        by_problem = defaultdict(list)
        for row in self.rows:
            by_problem[row.problem].append(row)
        return "\n\n".join([*map(_section, by_problem.values()), paragraph(_LEGEND)])


def check_output(path: FilePath, inputs: Iterable[FilePath]) -> str:
    """The suffix of ``path``, if standings can be saved there."""
    check_writable(path, inputs, ",".join(COLUMNS))
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"the name must end in one of {listing(_SUFFIXES)}.", place=str(path))
    return suffix


def _cell(value: Any) -> Any:
    """``value`` in a form that no spreadsheet runs as a formula."""
    if not isinstance(value, str):
        return value
    return as_text(plain(value)) if as_text(value) == value else f"'{plain(value)}"


def _section(rows: list[Row]) -> str:
    entries = [row.to_dict() for row in rows]
    columns = [name for name in COLUMNS[1:] if name != "iterations"]
    roles = [role for role in ROLES if any(role in entry["solvers"] for entry in entries)]
    cells = [
        ["" if entry[name] is None else format(entry[name], _STYLES.get(name, "")) for name in columns]
        + [f"{use['seconds']:.2f}" if (use := entry["solvers"].get(role)) else "" for role in roles]
        for entry in entries
    ]
    reasons = defaultdict(list)
    for row in rows:
        if row.reason:
            reasons[row.reason].append(f"{row.method} with {row.profile}")
    notes = [paragraph(f"{', '.join(names)}: {reason}", "  ") for reason, names in reasons.items()]
    return "\n".join([plain(rows[0].problem), table([*columns, *roles], cells, left=range(3)), *notes])
