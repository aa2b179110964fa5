"""Figures of a result. They use no pyplot state, and need nothing but the result itself."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from tdopt.errors import InputError, listing
from tdopt.numerics.arrays import Array
from tdopt.report.document import plain
from tdopt.report.panels import Input, Line, Mark, Panel, panels_from

# Okabe and Ito's colours, which stay apart for the colour-blind.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a7a7a", "#8c6d31", "#332288")
_DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (1, 1)))
_MARKERS = "osD^v<>p"
_SUPPORT, _INK, _FAINT, _GIVEN = "#c0392b", "#222222", "#e6e6e6", "#6a3d9a"
#: The kinds of plot whose panels share a vertical axis, with a line at 0.
_ABOUT_ZERO = ("derivative", "residuals", "runs")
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
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    size = (6.4, 4.0) if len(panels) == 1 else (9.6, 0.5 + (3.2 if columns == 2 else 2.7) * rows)
    strips = max(len(panel.inputs) for panel in panels)
    figure = _Figure(figsize=(size[0], size[1] + _STRIP_INCHES * strips * rows), layout="constrained")
    grid = figure.add_gridspec(rows * (1 + strips), columns, height_ratios=[4, *[1] * strips] * rows)
    keys = [{line.label for line in panel.lines} - {""} for panel in panels]
    labels = list(dict.fromkeys(line.label for panel in panels for line in panel.lines))
    for index, panel in enumerate(panels):
        shared = figure.axes[0] if index and kind in _ABOUT_ZERO else None
        row, column = (1 + strips) * (index // columns), index % columns
        axes = figure.add_subplot(grid[row, column], sharey=shared)
        _frame(axes, panel)
        if panel.z is None:
            _lines(axes, panel, kind, [labels.index(line.label) for line in panel.lines])
        else:
            _colours(figure, axes, panel)
        _finish(axes, panel, kind)
        for below, each in enumerate(panel.inputs, 1):
            axes = _input(figure.add_subplot(grid[row + below, column], sharex=axes), axes, panel, each)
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


def _frame(axes: Axes, panel: Panel) -> None:
    axes.set_title(_literal(panel.title, 80), fontsize=10)
    axes.set_xlabel(_literal(panel.x_label))
    axes.set_ylabel(_literal(panel.y_label))
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(scilimits=(-3, 6))
    for axis, scale, threshold, settings in (
        (axes.xaxis, axes.set_xscale, panel.x_log_from, panel.x),
        (axes.yaxis, axes.set_yscale, panel.y_log_from, panel.y),
    ):
        if threshold is None:
            continue
        if (_array(settings) > 0).all():  # also the vertical axis of curves, which has no settings
            scale("log")
        else:
            scale("symlog", linthresh=10.0 ** math.floor(math.log10(threshold)), linscale=0.5)
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    for axis, names in ((axes.xaxis, panel.x_names), (axes.yaxis, panel.y_names)):
        _name_ticks(axis, names)
    if panel.x_names:
        axes.set_xlim(-0.5, len(panel.x_names) - 0.5)


def _name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Named levels at their places: all of them, or about a dozen."""
    if names:
        places = range(0, len(names), 1 + len(names) // 13)
        is_crowded = axis.axis_name == "x" and sum(len(names[k][:20]) + 2 for k in places) > 30
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
        axis.set_ticks(places, [_literal(names[k], 20) for k in places], **slant)


def _lines(axes: Axes, panel: Panel, kind: str, styles: list[int]) -> None:
    x = _array(panel.x)
    axes.grid(color=_FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.margins(y=0.08)
    if kind in _ABOUT_ZERO:
        axes.axhline(0, color=_INK, linewidth=0.7)
    if panel.band:
        low, high = map(_array, panel.band)
        colour = _COLOURS[styles[0] % len(_COLOURS) if styles else 0]
        axes.fill_between(
            x, low, high, color=colour, alpha=0.15, linewidth=0, label="middle 90% of the prior"
        )
    _measurements(axes, panel)
    for line, style in zip(panel.lines, styles, strict=True):
        _line(axes, x, line, panel, style)
    for mark in panel.marks:
        if mark.rivals:
            ends = _array([mark.y, *mark.rivals])
            span = [np.fmin.reduce(ends), np.fmax.reduce(ends)]
            axes.plot(_array([mark.x] * 2), span, color=_INK, linewidth=1.6, zorder=5, label="difference")
    if panel.limit is not None:
        axes.axhline(panel.limit, color=_INK, linewidth=0.8, linestyle=":", label="limit of detection")
    _doses(axes, panel.doses)
    if panel.sampled:
        _marks(axes, [Mark(x=mark.x, y=mark.y) for mark in panel.marks], "sample")
    else:
        _marks(axes, panel.marks, "this plan" if kind == "power" else "design point, sized by weight")


def _measurements(axes: Axes, panel: Panel) -> None:
    if panel.data:
        x, y = _array(panel.data).T
        axes.scatter(x, y, s=14, color=_INK, alpha=0.6, linewidths=0, zorder=4, label="measurements")
    for side, marker, label in ((-1, "v", "below the limit"), (1, "^", "above the limit")):
        if beyond := [place for *place, own in panel.censored if own == side]:
            x, y = _array(beyond).T
            axes.scatter(x, y, s=30, marker=marker, facecolors="none", edgecolors=_INK, label=label)
    if panel.outliers:
        x, y = _array(panel.outliers).T
        axes.scatter(x, y, s=110, facecolors="none", edgecolors=_SUPPORT, label="outlier")
    if panel.diagonal:
        ends = [np.nanmin(_array(panel.x)), np.nanmax(_array(panel.x))]
        axes.plot(ends, ends, color=_INK, linewidth=0.7)


def _doses(axes: Axes, doses: Sequence[tuple[float, float]]) -> None:
    """An arrowhead on the time axis for each dose, and a shade for as long as an infusion lasts."""
    if doses:
        style: dict[str, Any] = {"color": _GIVEN, "clip_on": False, "transform": axes.get_xaxis_transform()}
        axes.plot(
            [start for start, _ in doses], [0.018] * len(doses), "^", markersize=6, label="dose", **style
        )
    for start, duration in doses:
        if duration > 0:
            end = min(start + duration, axes.dataLim.x1)
            axes.axvspan(start, end, color=_GIVEN, alpha=0.12, linewidth=0)


def _input(strip: Axes, above: Axes, panel: Panel, shown: Input) -> Axes:
    """An input's steps in a ``strip``, which takes over the labels of time from the axes ``above``."""
    end = np.nanmax(_array(panel.x))
    low, high = shown.range
    edges = np.r_[shown.times, max(end, shown.times[-1])].clip(max=end)
    strip.stairs(shown.values, edges, baseline=None, color=_GIVEN, linewidth=1.6)
    strip.stairs(shown.values, edges, baseline=low, color=_GIVEN, alpha=0.12, fill=True, linewidth=0)
    margin = 0.12 * (high - low) or 0.5
    strip.set_ylim(low - margin, high + margin)
    strip.set_yticks([low, high], [f"{low:g}", f"{high:g}"])
    _name_ticks(strip.yaxis, shown.names)
    strip.set_ylabel(_literal(shown.label, 20).replace(" (", "\n("), fontsize=9)
    strip.set_xlabel(above.get_xlabel())
    strip.tick_params(labelsize=9)
    strip.spines[["top", "right"]].set_visible(False)
    above.set_xlabel("")
    above.tick_params(labelbottom=False)
    return strip


def _line(axes: Axes, x: Array, line: Line, panel: Panel, style: int) -> None:
    axes.plot(
        x,
        _array(line.y),
        color=_COLOURS[style % len(_COLOURS)],
        linestyle=_DASHES[style % len(_DASHES)] if panel.joined else "none",
        linewidth=1.0 if panel.discrete else 1.6,
        marker=_MARKERS[style % len(_MARKERS)] if panel.discrete else "none",
        markersize=4.5 if len(x) < 60 else 2.5,
        label=_literal(line.label, 70),
    )


def _colours(figure: Figure, axes: Axes, panel: Panel) -> None:
    x, y, z = _array(panel.x), _array(panel.y), _array(panel.z or [])
    drawn: Any
    if not panel.grid:
        drawn = axes.scatter(x, y, c=z, s=26, cmap="viridis", linewidths=0)
    elif panel.discrete or min(len(x), len(y)) < 2 or not np.isfinite(z).any():
        drawn = axes.pcolormesh(
            x, y, z.reshape(len(y), -1), shading="nearest", cmap="viridis", rasterized=True
        )
    else:
        drawn = axes.contourf(x, y, z.reshape(len(y), -1), levels=16, cmap="viridis")
    figure.colorbar(drawn, ax=axes).ax.tick_params(labelsize=9)
    _marks(axes, panel.marks, "design point, sized by weight", edge="white")


def _marks(axes: Axes, marks: Sequence[Mark], label: str, edge: str | None = None) -> None:
    if marks:
        x, y = _array([(mark.x, mark.y) for mark in marks]).T
        sizes = [40 if mark.weight is None else 20 + 330 * mark.weight for mark in marks]
        style: dict[str, Any] = {"facecolors": _SUPPORT if edge else "none", "edgecolors": edge or _SUPPORT}
        axes.scatter(x, y, s=sizes, linewidths=1.4, zorder=6, clip_on=False, label=label, **style)


def _finish(axes: Axes, panel: Panel, kind: str) -> None:
    is_plain = panel.x_log_from is None and not panel.x_names and None not in panel.x
    if panel.discrete and is_plain and len(set(panel.x)) <= 6:
        axes.set_xticks(np.unique(_array(panel.x)))
    if panel.z is None and panel.y_log_from:
        # A curve that starts from 0 would otherwise stretch the axis over ever more decades.
        heights = [*(y for line in panel.lines for y in line.y), *(y for _, y in panel.data)]
        top = 1.5 * np.nanmax(_array([panel.y_log_from, *heights]))
        axes.set_ylim(min(panel.y_log_from, (panel.limit or np.inf) / 2), top)
    if kind == "power":
        axes.set_ylim(0, 1.02)
    if kind == "convergence" and any(y is not None for y in panel.lines[0].y):
        axes.set_yscale("log")
    if kind in ("power", "convergence") and is_plain and not (_array(panel.x) % 1).any():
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


def _array(numbers: Sequence[Any]) -> Array:
    return np.array(numbers, dtype=float)


def _literal(text: str, most: int = 40) -> str:
    """``text`` as Matplotlib must get it to show it as it is: no mathematics, and no hidden label."""
    text = plain(text[:most]) + ("…" if len(text) > most else "")
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
