"""What every kind of result can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tdopt.problem.design import Design
from tdopt.report.document import Block, Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FORMAT = 1


class Documented(ABC):
    """A result that prints as text, plots itself, and shows as HTML in Jupyter."""

    @abstractmethod
    def _document(self) -> Document:
        """All that it has to say."""

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure of one ``kind``, such as "models" or "power". By default, the first it has."""
        from tdopt.report.plots import plot

        return plot(self._document().plots, kind)

    def __str__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        from tdopt.report.page import html

        return html(self._document(), is_page=False)


@dataclass(frozen=True, kw_only=True)
class LabResult(Documented):
    """What the results of ``evaluate``, ``plan`` and ``analyze`` share."""

    name: str
    warnings: tuple[str, ...]
    curves: dict[str, Any] = field(repr=False, compare=False)  # what the plots are drawn from
    inputs: tuple[str, ...] = field(repr=False, compare=False)  # files that no output may overwrite

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with ``--json``."""
        entries = json_ready(self)
        shared = {name: entries.pop(name) for name in ("name", "warnings")}
        return {"format": FORMAT, **entries, **shared}

    def _titled(self, kind: str, blocks: Iterable[Block], **parts: Any) -> Document:
        title = f"{kind}: {self.name}" if self.name else kind
        return Document(title, list(blocks), self.warnings, self.curves, **parts)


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
