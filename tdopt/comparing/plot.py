"""The plot of gap against time."""

import io
import math
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from tdopt.comparing.row import Row
from tdopt.methods.table import METHODS
from tdopt.report.document import plain
from tdopt.results.findings import Step
from tdopt.results.result import Result

_FLOOR = 1e-10  # the least gap drawn, since the axis is logarithmic
_DASHES = ("-", "--", ":", "-.")


def gap_figure(rows: Sequence[Row]) -> Figure:
    """A panel for each problem, a colour for each method and a dash for each profile."""
    problems = list(dict.fromkeys(row.problem for row in rows))
    profiles = list(dict.fromkeys(row.profile for row in rows))
    across = min(len(problems), 3)
    down = math.ceil(len(problems) / across)
    figure = Figure(figsize=(4.6 * across + 2.2, 3.8 * down), layout="constrained")
    lines = {}
    for number, problem in enumerate(problems):
        axes = figure.add_subplot(down, across, number + 1)
        axes.set_title(plain(problem), parse_math=False)
        for row in rows:
            if row.problem == problem and row.result is not None:
                label = row.method if len(profiles) == 1 else f"{row.method}, {plain(row.profile)}"
                (lines[label],) = axes.plot(
                    *_trace(row.result),
                    color=f"C{list(METHODS).index(row.method)}",
                    linestyle=_DASHES[profiles.index(row.profile) % len(_DASHES)],
                    marker="o" if row.result.converged else "x",
                    markevery=[-1],
                )
        _dress(axes)
    if lines:
        legend = figure.legend(lines.values(), lines, loc="outside right upper", frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def rendered(figure: Figure, kind: str) -> bytes:
    """The content of a "png", "svg" or "pdf" file."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=kind, dpi=150)
    return content.getvalue()


def _trace(result: Result) -> tuple[list[float], list[float]]:
    """The times, and the gaps between the method's own bounds."""
    steps = [*result.history, Step(result.iterations, result.seconds, result.value, result.upper_bound)]
    gaps = [1 - step.value / step.upper_bound if step.upper_bound > 0 else 1 for step in steps]
    return [step.seconds for step in steps], np.clip(gaps, _FLOOR, 1).tolist()


def _dress(axes: Axes) -> None:
    if not axes.lines:
        axes.text(0.5, 0.5, "no row has a design", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    axes.set(xscale="log", yscale="log", xlabel="seconds (● converged, × stopped)")
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if max(axes.get_xlim()) < 300 * min(axes.get_xlim()) else (1,))
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_ylabel("relative gap between its own bounds")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
