"""Where along a factor a curve is sampled, and how its numbers are written down."""

import math
from dataclasses import dataclass

import numpy as np

from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.space import Factor, Levels

_CROWDED = 0.02


@dataclass(frozen=True, eq=False)
class Axis:
    """``log_from`` is where a logarithmic scale starts, if an even one would crowd the support."""

    settings: Array
    discrete: bool
    log_from: float | None


def axis_for(factor: Factor, support: Array, size: int) -> Axis:
    """About ``size`` settings of ``factor``, those of the ``support`` among them."""
    low, high, support = factor.low, factor.high, np.unique(support)
    crowd = support[(support > max(low, 0)) & (support < _CROWDED * high)]
    log_from = max(low, float(crowd[0]) / 10) if low >= 0 and len(crowd) else None
    if isinstance(factor, Levels):
        levels = np.array(factor.values)
        settings = levels[np.linspace(0, len(levels) - 1, size).round().astype(int)]
    elif log_from:
        settings = np.r_[np.linspace(low, log_from, 2 + size // 12), np.geomspace(log_from, high, size)]
    else:
        # A third of the settings follow the support, which lies where the models change fastest.
        knots = np.unique(np.r_[low, support, high])
        following = np.interp(np.linspace(0, 1, size // 3), np.linspace(0, 1, len(knots)), knots)
        settings = np.r_[np.linspace(low, high, size - size // 3), following]
    discrete = isinstance(factor, Levels) and len(factor.values) <= 30
    return Axis(np.unique(np.r_[settings, thinned(support, size)]), discrete, log_from)


def sample_size(affordable: float, smooth: int, least: int) -> float:
    """What is ``affordable``, or up to 30 times that for a ``smooth`` curve, and never under ``least``."""
    return max(affordable, min(30 * affordable, smooth), least)


def in_line(points: Array, along: int, widths: Array) -> Array:
    """For each pair of points, whether they differ in the factor ``along`` alone, as far as a title shows."""
    others = np.delete(points, along, axis=1)
    gaps, widths = np.abs(others[:, None] - others), np.delete(widths, along)
    return (gaps <= np.minimum(1e-4 * np.abs(others), 1e-4 * widths) + 1e-9 * widths).all(axis=2)


def compact(numbers: Array, digits: int = 5) -> list[float | None]:
    """Numbers for JSON, with ``digits`` digits of their spread, and None for what is not finite."""
    listed = numbers.ravel().tolist()
    finite = list(filter(math.isfinite, listed)) or [0.0]
    low, high = min(finite), max(finite)
    if 0 < high - low < math.inf:
        digits += max(0, int(math.log10(max(-low, high) / (high - low))))
    pattern = f"%.{digits}g"
    return [float(pattern % x) if math.isfinite(x) else None for x in listed]
