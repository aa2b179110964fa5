"""What the plots are drawn from: sampled once, so that a saved result needs no model.

Each kind of plot is a list of panels, whose form ``report.panels`` describes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.criteria.power import LEVEL, LackOfFit, lack_of_fit_tests, noise_is_stated
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.problem import Problem
from tdopt.problem.space import Factor, Range
from tdopt.results.axes import axis_for, compact, in_line, sample_size
from tdopt.results.model_curves import model_panels

Panel = dict[str, Any]

_MICROSECONDS = 20_000
_MOST_SLICED_FACTORS = 9
_MOST_MARKS = 100
_LABEL = "directional derivative"


def sample_curves(criterion: Criterion, fit: FittedDesign, mixture: Mixture) -> dict[str, list[Panel]]:
    """The panels of the plots "models", "derivative" and "power", ready for JSON."""
    return {
        **design_curves(criterion, fit, mixture),
        "power": power_panels(criterion.problem, lack_of_fit_tests(criterion, fit), len(fit.points)),
    }


def design_curves(criterion: Criterion, fit: FittedDesign, mixture: Mixture) -> dict[str, list[Panel]]:
    """The panels of the plots "models" and "derivative"."""
    heaviest = np.argsort(-fit.weights, kind="stable")[: min(_MOST_MARKS, np.count_nonzero(fit.weights))]
    support, weights = fit.points[heaviest], fit.weights[heaviest]
    with np.errstate(all="ignore"):
        return {
            "models": model_panels(criterion, fit, support, weights),
            "derivative": _Derivative(criterion, mixture, fit.value, support, weights).panels(),
        }


def power_panels(
    problem: Problem, tests: Sequence[LackOfFit], settings: int, level: float = LEVEL, runs: int | None = None
) -> list[Panel]:
    """Power against the runs in the design's proportions, from one for each of its ``settings``."""
    coarse = [_coarse(test) for test in tests]
    typical = [
        (18 + 5 * math.sqrt(test.usual_freedom)) / float(np.median(test.noncentrality))
        for test in coarse
        if test.usual_freedom and np.median(test.noncentrality) > 1e-250
    ]
    most = max(1.25 * (runs or 0), settings + 8, *(each for each in typical if each < 1e4 * min(typical)))
    is_wide = bool(typical) and most > 10 * max(min(typical), settings + 8)
    counts = np.unique((np.geomspace if is_wide else np.linspace)(settings, most, 40).round())
    weakest = sorted(sorted(range(len(tests)), key=lambda k: float(np.median(coarse[k].noncentrality)))[:8])
    lines = [
        {
            "label": f"{problem.comparisons[k].rival} rejected if {problem.comparisons[k].reference} is true",
            "y": compact(coarse[k].powers(counts, level), 4),
        }
        for k in weakest
    ]
    assumed = "" if noise_is_stated(problem.noise) else ", if the noise sd is 1 (none is stated)"
    panel = {
        "title": f"Lack-of-fit test at {100 * level:g}%{assumed}",
        "x_label": "number of runs",
        "y_label": "power",
        "x": compact(counts, 6),
        "x_log_from": 1.0 if is_wide else None,
        "lines": lines,
        "marks": [{"x": runs, "y": tests[k].power(runs, level)} for k in weakest] if runs else [],
    }
    return [panel]


def _coarse(test: LackOfFit, rows: int = 200) -> LackOfFit:
    """The test on evenly spaced quantiles of its prior, or itself if the prior is small."""
    if len(test.shares) == 1:
        return test
    order = np.argsort(test.noncentrality)
    quantiles = order[np.searchsorted(test.shares[order].cumsum(), (np.arange(rows) + 0.5) / rows)]
    return LackOfFit(np.full(rows, 1 / rows), test.freedom[quantiles], test.noncentrality[quantiles])


class _Derivative:
    """The directional derivative: a curve for one factor, a map for two, and slices for more."""

    def __init__(
        self, criterion: Criterion, mixture: Mixture, value: float, support: Array, weights: Array
    ) -> None:
        self.criterion, self.mixture, self.value = criterion, mixture, value
        self.support, self.weights = support, weights
        self.space = criterion.problem.space
        self.factors = list(self.space.factors.values())
        self.affordable = int(_MICROSECONDS / max(criterion.cost, 0.01))
        self.at_support = self(support)

    def __call__(self, points: Array) -> Array:
        heights, inside = np.full(len(points), np.nan), self.criterion.region.contains(points)
        heights[inside] = self.criterion.sensitivity(points[inside], self.mixture) - self.value
        return heights

    def panels(self) -> list[Panel]:
        varying = [k for k, factor in enumerate(self.factors) if factor.low < factor.high] or [0]
        if self.space.candidates is not None:
            return self._candidates(varying)
        if len(varying) == 2:
            return [self._map(*varying)]
        if len(varying) == 1:
            return [self._slices(varying[0], 1, min(max(self.affordable, 30), 160))]
        varying = varying[:_MOST_SLICED_FACTORS]
        through = min(max(self.affordable // len(varying), 1), len(self.support), 4)
        size = min(max(self.affordable // (through * len(varying)), 12), 160 // len(varying))
        return [self._slices(k, through, size) for k in varying]

    def _slices(self, k: int, through: int, size: int) -> Panel:
        """Along one factor, with the others as at each of the heaviest support points."""
        axis = axis_for(self.factors[k], self.support[:, k], size)
        aligned, lines = in_line(self.support, k, self.criterion.region.width), []
        on_line = np.zeros(len(self.support), dtype=bool)
        for index in range(through):
            if not on_line[index]:
                on_line |= aligned[index]
                points = np.tile(self.support[index], (len(axis.settings), 1))
                points[:, k] = axis.settings
                where = ", ".join(f"{x:.4g}" for x in self.support[index])
                label = f"through ({where})" if len(self.factors) > 1 else ""
                lines.append({"label": label, "y": compact(self(points), 4)})
        return {
            "x_label": self.space.names[k],
            "y_label": _LABEL,
            "x": compact(axis.settings),
            "x_log_from": axis.log_from,
            "discrete": axis.discrete,
            "lines": lines,
            "marks": self._marks(k, self.at_support, on_line),
        }

    def _map(self, first: int, second: int) -> Panel:
        size = min(math.isqrt(int(sample_size(2 * self.affordable, 17**2, 9**2))), 33)
        x, y = (axis_for(self._feasible(k), self.support[:8, k], size) for k in (first, second))
        points = np.tile(self.support[0], (len(y.settings), len(x.settings), 1))
        points[..., first], points[..., second] = x.settings, y.settings[:, None]
        panel = self._coloured(first, second, x.settings, y.settings, points.reshape(-1, points.shape[-1]))
        scales = {"x_log_from": x.log_from, "y_log_from": y.log_from}
        return panel | scales | {"grid": True, "discrete": x.discrete or y.discrete}

    def _feasible(self, k: int) -> Factor:
        """A factor, cut down to about what the constraints leave of its range."""
        factor = self.factors[k]
        if not self.space.constraints or not isinstance(factor, Range):
            return factor
        settings = np.r_[self.criterion.region.sample(256)[:, k], self.support[:, k]]
        return Range(settings.min(), settings.max()) if np.ptp(settings) else factor

    def _candidates(self, varying: list[int]) -> list[Panel]:
        """At the listed points alone, since it may well be positive between them."""
        listed = self.criterion.region.points
        most = min(max(self.affordable, 40), 600 // max(len(varying) - 1, 1))
        points = np.unique(np.r_[thinned(listed, most), self.support], axis=0)
        if len(varying) == 2:
            first, second = varying
            return [self._coloured(first, second, points[:, first], points[:, second], points)]
        heights = compact(self(points), 4)
        return [
            {
                "x_label": self.space.names[k],
                "y_label": _LABEL,
                "x": compact(points[:, k]),
                "x_log_from": axis_for(self.factors[k], self.support[:, k], 3).log_from,
                "discrete": True,
                "joined": False,
                "lines": [{"y": heights}],
                "marks": self._marks(k, self.at_support),
            }
            for k in varying[:_MOST_SLICED_FACTORS]
        ]

    def _coloured(self, first: int, second: int, x: Array, y: Array, points: Array) -> Panel:
        return {
            "title": _LABEL.capitalize(),
            "x_label": self.space.names[first],
            "y_label": self.space.names[second],
            "x": compact(x),
            "y": compact(y),
            "z": compact(self(points), 3),
            "marks": self._marks(first, self.support[:, second]),
        }

    def _marks(self, k: int, heights: Array, shown: Array | slice = slice(None)) -> list[Panel]:
        columns = (compact(each[shown]) for each in (self.support[:, k], heights, self.weights))
        return [{"x": x, "y": y, "weight": weight} for x, y, weight in zip(*columns, strict=True)]
