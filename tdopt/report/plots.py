"""Figures of a result. They use no pyplot state, and need nothing but the result itself."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from tdopt.errors import InputError, listing
from tdopt.report.drawing import (
    ABOUT_ZERO,
    as_array,
    draw_colours,
    draw_curves,
    draw_input,
    literal,
    name_ticks,
)
from tdopt.report.panels import Panel, panels_from

#: The letters of a title that fit across a figure of several panels.
_TITLE_LETTERS = 105
#: The height of an input's strip below a panel.
_STRIP_INCHES = 0.7


def plot(plots: Mapping[str, Any], kind: str | None = None) -> Figure:
    """The figure of one ``kind`` among a document's ``plots``, by default the first."""
    kinds = list(plots)
    kind = kinds[0] if kind is None and kinds else kind
    if kind is None or kind not in kinds:
        offer = f"It has {listing(kinds)}." if kinds else "It was saved without curves."
        raise InputError(f"this result has no plot {kind!r}. {offer}")
    panels = panels_from(plots[kind], kind)
    columns = _columns(panels)
    rows = math.ceil(len(panels) / columns)
    size = (6.4, 4.0) if len(panels) == 1 else (9.6, 0.5 + (3.2 if columns == 2 else 2.7) * rows)
    strips = max(len(panel.inputs) for panel in panels)
    figure = _Figure(figsize=(size[0], size[1] + _STRIP_INCHES * strips * rows), layout="constrained")
    grid = figure.add_gridspec(rows * (1 + strips), columns, height_ratios=[4, *[1] * strips] * rows)
    keys = [{line.label for line in panel.lines} - {""} for panel in panels]
    labels = list(dict.fromkeys(line.label for panel in panels for line in panel.lines))
    for index, panel in enumerate(panels):
        shared = figure.axes[0] if index and kind in ABOUT_ZERO else None
        row, column = (1 + strips) * (index // columns), index % columns
        axes = figure.add_subplot(grid[row, column], sharey=shared)
        _frame(axes, panel, _TITLE_LETTERS // max(columns, 2) if len(panels) > 1 else 70)
        if panel.z is None:
            draw_curves(axes, panel, kind, [labels.index(line.label) for line in panel.lines])
        else:
            draw_colours(figure, axes, panel)
        _finish(axes, panel, kind)
        for below, each in enumerate(panel.inputs, 1):
            axes = draw_input(figure.add_subplot(grid[row + below, column], sharex=axes), axes, panel, each)
    if any(keys) or any(panel.marks for panel in panels):
        _legend(figure)
    return figure


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain figure only once pyplot has been imported."""
        from io import BytesIO

        image = BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def _columns(panels: Sequence[Panel]) -> int:
    """Up to three. Where the panels repeat a few responses, each row holds whole sets of them."""
    responses = len({panel.y_label for panel in panels})
    if 1 < responses <= 4 and len(panels) % responses == 0:
        return 4 if responses == 2 and len(panels) > 6 else responses
    return 2 if len(panels) == 4 else min(len(panels), 3)


def _frame(axes: Axes, panel: Panel, letters: int) -> None:
    """The title, in lines of so many ``letters``, and the axes with their scales and labels."""
    # A setting is not broken across lines.
    title = re.sub(r"(?<!,) ", "\u00a0", literal(panel.title, 3 * letters))
    axes.set_title(textwrap.fill(title, letters, break_long_words=False).replace("\u00a0", " "), fontsize=10)
    axes.set_xlabel(literal(panel.x_label))
    axes.set_ylabel(literal(panel.y_label))
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(scilimits=(-3, 6))
    for axis, scale, threshold, settings in (
        (axes.xaxis, axes.set_xscale, panel.x_log_from, panel.x),
        (axes.yaxis, axes.set_yscale, panel.y_log_from, panel.y),
    ):
        if threshold is None:
            continue
        if (as_array(settings) > 0).all():  # also the vertical axis of curves, which has no settings
            scale("log")
        else:
            scale("symlog", linthresh=10.0 ** math.floor(math.log10(threshold)), linscale=0.5)
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    for axis, names in ((axes.xaxis, panel.x_names), (axes.yaxis, panel.y_names)):
        name_ticks(axis, names)
    if panel.x_names:
        axes.set_xlim(-0.5, len(panel.x_names) - 0.5)


def _finish(axes: Axes, panel: Panel, kind: str) -> None:
    is_plain = panel.x_log_from is None and not panel.x_names and None not in panel.x
    if panel.discrete and is_plain and len(set(panel.x)) <= 6:
        axes.set_xticks(np.unique(as_array(panel.x)))
    if panel.z is None and panel.y_log_from:
        # A curve that starts from 0 would otherwise stretch the axis over ever more decades.
        heights = [*(y for line in panel.lines for y in line.y), *(y for _, y in panel.data)]
        top = 1.5 * np.nanmax(as_array([panel.y_log_from, *heights]))
        axes.set_ylim(min(panel.y_log_from, (panel.limit or np.inf) / 2), top)
    if kind == "power":
        axes.set_ylim(0, 1.02)
    if kind == "convergence" and any(y is not None for y in panel.lines[0].y):
        axes.set_yscale("log")
    if kind in ("power", "convergence") and is_plain and not (as_array(panel.x) % 1).any():
        axes.xaxis.set_major_locator(MaxNLocator(nbins=7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    columns = max(1, int(figure.get_figwidth() * 13 / (8 + max(map(len, entries), default=0))))
    legend = figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for sample in legend.legend_handles:
        if isinstance(sample, PathCollection) and sample.get_sizes()[0] > 20:
            sample.set_sizes([50])
