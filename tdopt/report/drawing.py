"""What goes into one panel: curves or colours, the design's points, measurements, doses and inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure

from tdopt.numerics.arrays import Array
from tdopt.report.document import plain
from tdopt.report.panels import Input, Line, Mark, Panel

# Okabe and Ito's colours, which stay apart for the colour-blind.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a7a7a", "#8c6d31", "#332288")
_DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (1, 1)))
_MARKERS = "osD^v<>p"
_SUPPORT, _INK, _FAINT, _GIVEN = "#c0392b", "#222222", "#e6e6e6", "#6a3d9a"
#: The kinds of plot whose panels share a vertical axis, with a line at 0.
ABOUT_ZERO = ("derivative", "residuals", "runs")


def draw_curves(axes: Axes, panel: Panel, kind: str, styles: list[int]) -> None:
    """A panel's lines, each in the colour and dashes that ``styles`` numbers, and all that goes with them."""
    x = as_array(panel.x)
    axes.grid(color=_FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.margins(y=0.08)
    if kind in ABOUT_ZERO:
        axes.axhline(0, color=_INK, linewidth=0.7)
    if panel.band:
        low, high = map(as_array, panel.band)
        colour = _COLOURS[styles[0] % len(_COLOURS) if styles else 0]
        axes.fill_between(
            x, low, high, color=colour, alpha=0.15, linewidth=0, label="middle 90% of the prior"
        )
    _measurements(axes, panel)
    for line, style in zip(panel.lines, styles, strict=True):
        _line(axes, x, line, panel, style)
    for mark in panel.marks:
        if mark.rivals:
            ends = as_array([mark.y, *mark.rivals])
            span = [np.fmin.reduce(ends), np.fmax.reduce(ends)]
            axes.plot(as_array([mark.x] * 2), span, color=_INK, linewidth=1.6, zorder=5, label="difference")
    if panel.limit is not None:
        axes.axhline(panel.limit, color=_INK, linewidth=0.8, linestyle=":", label="limit of detection")
    _doses(axes, panel.doses)
    if panel.sampled:
        _marks(axes, [Mark(x=mark.x, y=mark.y) for mark in panel.marks], "sample")
    else:
        _marks(axes, panel.marks, "this plan" if kind == "power" else "design point, sized by weight")


def draw_colours(figure: Figure, axes: Axes, panel: Panel) -> None:
    """A panel's heights over two factors, as a map or as coloured dots."""
    x, y, z = as_array(panel.x), as_array(panel.y), as_array(panel.z or [])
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


def draw_input(strip: Axes, above: Axes, panel: Panel, shown: Input) -> Axes:
    """An input's steps in a ``strip``, which takes over the labels of time from the axes ``above``."""
    end = np.nanmax(as_array(panel.x))
    low, high = shown.range
    edges = np.r_[shown.times, max(end, shown.times[-1])].clip(max=end)
    strip.stairs(shown.values, edges, baseline=None, color=_GIVEN, linewidth=1.6)
    strip.stairs(shown.values, edges, baseline=low, color=_GIVEN, alpha=0.12, fill=True, linewidth=0)
    margin = 0.12 * (high - low) or 0.5
    strip.set_ylim(low - margin, high + margin)
    strip.set_yticks([low, high], [f"{low:g}", f"{high:g}"])
    name_ticks(strip.yaxis, shown.names)
    strip.set_ylabel(literal(shown.label, 20).replace(" (", "\n("), fontsize=9)
    strip.set_xlabel(above.get_xlabel())
    strip.tick_params(labelsize=9)
    strip.spines[["top", "right"]].set_visible(False)
    above.set_xlabel("")
    above.tick_params(labelbottom=False)
    return strip


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Named levels at their places: all of them, or about a dozen."""
    if names:
        places = range(0, len(names), 1 + len(names) // 13)
        is_crowded = isinstance(axis, XAxis) and sum(len(names[k][:20]) + 2 for k in places) > 30
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
        axis.set_ticks(places, [literal(names[k], 20) for k in places], **slant)


def _line(axes: Axes, x: Array, line: Line, panel: Panel, style: int) -> None:
    axes.plot(
        x,
        as_array(line.y),
        color=_COLOURS[style % len(_COLOURS)],
        linestyle=_DASHES[style % len(_DASHES)] if panel.joined else "none",
        linewidth=1.0 if panel.discrete else 1.6,
        marker=_MARKERS[style % len(_MARKERS)] if panel.discrete else "none",
        markersize=4.5 if len(x) < 60 else 2.5,
        label=literal(line.label, 70),
    )


def _measurements(axes: Axes, panel: Panel) -> None:
    if panel.data:
        x, y = as_array(panel.data).T
        axes.scatter(x, y, s=14, color=_INK, alpha=0.6, linewidths=0, zorder=4, label="measurements")
    for side, marker, label in ((-1, "v", "below the limit"), (1, "^", "above the limit")):
        if beyond := [place for *place, own in panel.censored if own == side]:
            x, y = as_array(beyond).T
            axes.scatter(x, y, s=30, marker=marker, facecolors="none", edgecolors=_INK, label=label)
    if panel.outliers:
        x, y = as_array(panel.outliers).T
        axes.scatter(x, y, s=110, facecolors="none", edgecolors=_SUPPORT, label="outlier")
    if panel.diagonal:
        ends = [np.nanmin(as_array(panel.x)), np.nanmax(as_array(panel.x))]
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


def _marks(axes: Axes, marks: Sequence[Mark], label: str, edge: str | None = None) -> None:
    if marks:
        x, y = as_array([(mark.x, mark.y) for mark in marks]).T
        sizes = [40 if mark.weight is None else 20 + 330 * mark.weight for mark in marks]
        style: dict[str, Any] = {"facecolors": _SUPPORT if edge else "none", "edgecolors": edge or _SUPPORT}
        axes.scatter(x, y, s=sizes, linewidths=1.4, zorder=6, clip_on=False, label=label, **style)


def as_array(numbers: Sequence[Any]) -> Array:
    """A panel's numbers, with NaN for None."""
    return np.array(numbers, dtype=float)


def literal(text: str, most: int = 40) -> str:
    """``text`` as Matplotlib must get it to show it as it is: no mathematics, and no hidden label."""
    text = plain(text[:most]) + ("…" if len(text) > most else "")
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
