"""The directional derivative: a curve for one factor, a map for two, and slices for more."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.space import Factor, Range
from tdopt.results.curves.axes import (
    Axis,
    axis_from,
    compact,
    eventful_times,
    in_line,
    log_scales,
    sample_size,
    short,
    slice_through,
    tied,
)

Panel = dict[str, Any]

#: What the plot may cost.
_MICROSECONDS = 20_000
#: What one figure can show.
_MOST_PANELS, _MOST_SLICES, _MOST_MARKS = 9, 4, 100
#: The fewest and the most points: of a curve, of a slice (all slices share the most), and of candidates.
_CURVE, _SLICE, _CANDIDATES = (30, 160), (20, 300), (40, 600)
#: A slice along a time that has doses or switches needs more, to follow each of them.
_DOSED_SLICE = 70
#: The points along one side of a map: the fewest, enough to look smooth, and the most.
_MAP = (9, 17, 33)
#: A legend names a run by its settings if they are no more than these.
_MOST_NAMED = 5
_LABEL = "directional derivative"


def derivative_curves(
    criterion: Criterion, mixture: Mixture, value: float, support: Array, weights: Array
) -> dict[str, list[Panel]]:
    """The plot "derivative". A problem that leaves nothing to choose has none."""
    if not support.shape[1]:
        return {}
    heaviest = np.argsort(-weights, kind="stable")[:_MOST_MARKS]
    with np.errstate(all="ignore"):
        return {
            "derivative": _Derivative(
                criterion, mixture, value, support[heaviest], weights[heaviest]
            ).panels()
        }


class _Derivative:
    def __init__(
        self, criterion: Criterion, mixture: Mixture, value: float, support: Array, weights: Array
    ) -> None:
        self.criterion, self.mixture, self.value = criterion, mixture, value
        self.support, self.weights = support, weights
        self.space, self.region = criterion.problem.space, criterion.region
        self.factors = list(self.space.factors.values())
        self.labels = list(map(criterion.problem.label, self.space.names))
        self.scales = log_scales(criterion.problem, support)
        self.eventful = eventful_times(criterion.problem)
        self.tied = tied(self.space)
        self.affordable = int(_MICROSECONDS / max(criterion.cost, 0.01))
        self.at_support = criterion.sensitivity(support, mixture) - value

    def __call__(self, points: Array) -> Array:
        heights, inside = np.full(len(points), np.nan), self.region.contains(points)
        heights[inside] = self.criterion.sensitivity(points[inside], self.mixture) - self.value
        return heights

    def panels(self) -> list[Panel]:
        varying = [k for k, factor in enumerate(self.factors) if factor.low < factor.high] or [0]
        if self.space.candidates is not None or (self.tied and self.region.finite):
            return self._candidates(varying)
        if len(varying) == 1:
            return [self._slices(varying[0], 1, int(np.clip(self.affordable, *_CURVE)))]
        if len(varying) == 2 and not self.tied and not any(self._axis(k, 2).names for k in varying):
            return [self._map(*varying)]
        varying = varying[:_MOST_PANELS]
        through = int(np.clip(self.affordable // len(varying), 1, min(len(self.support), _MOST_SLICES)))
        size = min(max(self.affordable // (through * len(varying)), _SLICE[0]), _SLICE[1] // len(varying))
        return [self._slices(k, through, size) for k in varying]

    def _axis(self, k: int, size: int, factor: Factor | None = None, marked: int = _MOST_MARKS) -> Axis:
        log_from = self.scales[self.space.names[k]]
        return axis_from(factor or self.factors[k], self.support[:marked, k], size, log_from)

    def _slices(self, k: int, through: int, size: int) -> Panel:
        """Along one factor, with the others as at each of the heaviest support points."""
        size = max(size, _DOSED_SLICE) if self.space.origins[self.space.names[k]] in self.eventful else size
        axis, aligned, lines = self._axis(k, size), in_line(self.support, k, self.region.width), []
        on_line = np.zeros(len(self.support), dtype=bool)
        for index in range(through):
            if not on_line[index]:
                on_line |= aligned[index]
                heights = self(slice_through(self.region, self.support[index], k, axis.settings))
                lines.append({"label": self._name(index), "y": compact(heights, 4)})
        return {
            "x_label": self.labels[k],
            "y_label": _LABEL,
            **axis.entries(),
            "discrete": axis.discrete,
            "joined": not axis.names,
            "lines": lines,
            "marks": self._marks(k, self.at_support, on_line),
        }

    def _name(self, index: int) -> str:
        if len(self.factors) > _MOST_NAMED:
            return f"through the run of weight {self.weights[index]:.3g}"
        where = ", ".join(map(short, self.space.point(self.support[index]).values()))
        return f"through ({where})" if len(self.factors) > 1 else ""

    def _map(self, first: int, second: int) -> Panel:
        fewest, smooth, most = _MAP
        size = min(math.isqrt(int(sample_size(2 * self.affordable, smooth**2, fewest**2))), most)
        x, y = (self._axis(k, size, self._feasible(k), marked=8) for k in (first, second))
        points = np.tile(self.support[0], (len(y.settings), len(x.settings), 1))
        points[..., first], points[..., second] = x.settings, y.settings[:, None]
        panel = self._coloured(first, second, x, y, points.reshape(-1, points.shape[-1]))
        return panel | {"grid": True, "discrete": x.discrete or y.discrete}

    def _feasible(self, k: int) -> Factor:
        """A factor, cut down to about what the constraints leave of its range."""
        factor = self.factors[k]
        if not self.space.constraints or not isinstance(factor, Range):
            return factor
        settings = np.r_[self.region.sample(256)[:, k], self.support[:, k]]
        return Range(settings.min(), settings.max()) if np.ptp(settings) else factor

    def _candidates(self, varying: list[int]) -> list[Panel]:
        """At the listed points alone, since it may well be positive between them."""
        most = min(max(self.affordable, _CANDIDATES[0]), _CANDIDATES[1] // max(len(varying) - 1, 1))
        points = np.unique(np.r_[thinned(self.region.points, most), self.support], axis=0)
        axes = {k: replace(self._axis(k, 2), settings=points[:, k]) for k in varying[:_MOST_PANELS]}
        if len(varying) == 2:
            return [self._coloured(varying[0], varying[1], axes[varying[0]], axes[varying[1]], points)]
        heights = compact(self(points), 4)
        return [
            {
                "x_label": self.labels[k],
                "y_label": _LABEL,
                **axis.entries(),
                "discrete": True,
                "joined": False,
                "lines": [{"y": heights}],
                "marks": self._marks(k, self.at_support),
            }
            for k, axis in axes.items()
        ]

    def _coloured(self, first: int, second: int, x: Axis, y: Axis, points: Array) -> Panel:
        return {
            "title": _LABEL.capitalize(),
            "x_label": self.labels[first],
            "y_label": self.labels[second],
            **x.entries("x"),
            **y.entries("y"),
            "z": compact(self(points), 3),
            "marks": self._marks(first, self.support[:, second]),
        }

    def _marks(self, k: int, heights: Array, shown: Array | slice = slice(None)) -> list[Panel]:
        columns = (compact(each[shown]) for each in (self.support[:, k], heights, self.weights))
        return [{"x": x, "y": y, "weight": weight} for x, y, weight in zip(*columns, strict=True)]
