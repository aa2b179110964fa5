"""A design in the terms of the laboratory: each run as its settings, its inputs and its sampling times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from tdopt.problem.design import Design
from tdopt.problem.problem import Problem
from tdopt.report.document import Block, Table

#: A longer list of fixed samples is shown by its first few and its last.
_MOST_LISTED = 24
_DIGITS = 6


@dataclass(frozen=True)
class Layout:
    """What a design's points leave unsaid about its runs.

    ``sampled`` is the factor that has samples, if any. They are ``fixed_samples``, or else chosen in the
    ``sample_columns``. ``switches`` has the times at which each input changes. ``costs`` has the cost of
    each point, if the problem states one.
    """

    units: dict[str, str] = field(default_factory=dict)
    sampled: str = ""
    fixed_samples: tuple[float | str, ...] = ()
    sample_columns: tuple[str, ...] = ()
    switches: dict[str, tuple[float, ...]] = field(default_factory=dict)
    costs: tuple[float, ...] = ()

    def label(self, name: str) -> str:
        """A name with its unit, such as "t (min)"."""
        return f"{name} ({unit})" if (unit := self.unit(name)) else name

    def unit(self, name: str) -> str:
        """The unit of a factor, a parameter or "cost". That of ``V`` serves for ``V[A]``."""
        return self.units.get(name) or self.units.get(name.partition("[")[0], "")


def layout_of(problem: Problem, costs: Any = ()) -> Layout:
    """The layout of a design for ``problem`` whose points have these ``costs``."""
    space, sampling = problem.space, problem.space.sampling
    names = space.level_names.get(sampling.name) if sampling else None
    return Layout(
        dict(problem.units),
        sampling.name if sampling else "",
        tuple(names[int(t)] if names else t for t in sampling.fixed) if sampling else (),
        sampling.columns if sampling else (),
        dict(space.switches),
        () if problem.cost is None else tuple(map(float, costs)),
    )


def run_columns(points: Sequence[Mapping[str, Any]], layout: Layout) -> dict[str, list[str]]:
    """The cells of a table with a row for each run, by header. Samples, and an input, share one column."""
    groups = {name: [f"{name}_{k + 1}" for k in range(len(at) + 1)] for name, at in layout.switches.items()}
    groups[layout.sampled] = list(layout.sample_columns)
    origins = {column: name for name, columns in groups.items() for column in columns}
    members: dict[str, list[str]] = {}
    for column in points[0]:
        members.setdefault(origins.get(column, column), []).append(column)
    table = {}
    for name, columns in members.items():
        cells = iter(_cells([point[column] for point in points for column in columns]))
        table[layout.label(name)] = [", ".join(islice(cells, len(columns))) for _ in points]
    return table


def run_notes(layout: Layout) -> list[str]:
    """Sentences that say how to read the columns of ``run_columns``."""
    notes = []
    if layout.fixed_samples:
        times = _cells(layout.fixed_samples)
        listed = ", ".join(times if len(times) <= _MOST_LISTED else [*times[:5], "...", times[-1]])
        count = "" if len(times) <= _MOST_LISTED else f" ({len(times):,} samples)"
        unit = f" {unit}" if (unit := layout.unit(layout.sampled)) else ""
        notes.append(f"Every run is sampled at {layout.sampled} = {listed}{unit}{count}.")
    elif len(layout.sample_columns) > 1:
        notes.append(
            f"Each run is sampled at all {len(layout.sample_columns)} of its values of {layout.sampled}."
        )
    for name, switches in layout.switches.items():
        at = ", ".join(_cells(switches))
        notes.append(
            f"The input {name} starts at its first value, and switches to the next at the times {at}."
        )
    return notes


def design_blocks(design: Design, layout: Layout) -> list[Block]:
    """The design as a table of its runs with their weights, and how to read it."""
    columns = list(run_columns(design.points, layout).items())
    notes = run_notes(layout)
    columns.append(("weight", [_share(weight) for weight in design.weights]))
    if len(layout.costs) == len(design) and min(layout.costs) > 0:
        runs = [weight / cost for weight, cost in zip(design.weights, layout.costs, strict=True)]
        columns.insert(-1, (layout.label("cost"), [f"{cost:.{_DIGITS}g}" for cost in layout.costs]))
        columns.append(("share of runs", [_share(each / sum(runs)) for each in runs]))
        notes.append("The weights are shares of the budget, and the value counts per unit of cost.")
    header, cells = zip(*columns, strict=True)
    return [Table(list(header), list(zip(*cells, strict=True))), *([" ".join(notes)] if notes else [])]


def _share(share: float) -> str:
    return f"{share:.4f}" if share >= 1e-3 else f"{share:.2g}"


def _cells(values: Sequence[Any]) -> list[str]:
    """Names as they are. Numbers have six digits, and more where they lie close together far from zero."""
    if any(isinstance(value, str) for value in values):
        return [str(value) for value in values]
    spread, size = max(values) - min(values), max(map(abs, values))
    # Values that differ by rounding errors alone are shown alike.
    lost = int(math.log10(size) - math.log10(spread)) if 1e-14 * size < spread < size else 0
    return [f"{value + 0.0:.{min(_DIGITS + lost, 17)}g}" for value in values]
