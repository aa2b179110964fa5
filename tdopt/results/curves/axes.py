"""Where along a factor a curve is sampled, and how its numbers are written down."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.problem import Problem
from tdopt.problem.space import Factor, Levels, Space

#: A setting within this share of the range from 0 would sit on the axis of an even scale.
_CROWDED = 0.02
#: Up to so many levels are drawn as dots, and more as a curve.
_MOST_DOTS = 30
#: Two settings look alike in a title if they differ by less than this share of their size and their range.
_ALIKE = 1e-4


@dataclass(frozen=True, eq=False)
class Axis:
    """``log_from`` is where a logarithmic scale starts, if any. ``names`` are those of named levels."""

    settings: Array
    discrete: bool
    log_from: float | None
    names: tuple[str, ...] = ()

    def entries(self, axis: str = "x") -> dict[str, Any]:
        """What a panel says of this axis."""
        names = {f"{axis}_names": list(self.names)} if self.names else {}
        return {axis: compact(self.settings), f"{axis}_log_from": self.log_from, **names}


def axis_for(factor: Factor, support: Array, size: int) -> Axis:
    """About ``size`` settings of ``factor``, those of the ``support`` among them, on a scale that suits."""
    return axis_from(factor, support, size, _log_from(factor, support))


def axis_from(factor: Factor, support: Array, size: int, log_from: float | None) -> Axis:
    """The same on a given scale: logarithmic from ``log_from`` on, or even if that is None."""
    low, high, support = factor.low, factor.high, np.unique(support)
    if isinstance(factor, Levels):
        levels = np.array(factor.values)
        settings = levels[np.linspace(0, len(levels) - 1, size).round().astype(int)]
    elif log_from:
        start = min(max(low, log_from), high)
        settings = np.r_[np.linspace(low, start, 2 + size // 12), np.geomspace(start, high, size)]
    else:
        # A third of the settings follow the support, which lies where the models change fastest.
        knots = np.unique(np.r_[low, support, high])
        following = np.interp(np.linspace(0, 1, size // 3), np.linspace(0, 1, len(knots)), knots)
        settings = np.r_[np.linspace(low, high, size - size // 3), following]
    discrete = isinstance(factor, Levels) and len(factor.values) <= _MOST_DOTS
    names = factor.names if isinstance(factor, Levels) else ()
    return Axis(np.unique(np.r_[settings, thinned(support, size)]), discrete, log_from, names)


def log_scales(problem: Problem, support: Array) -> dict[str, float | None]:
    """Where the logarithmic scale of each column and each sampled factor starts, if it has one.

    It is decided once for a design, so that a factor has the same scale in every panel of every plot. Inputs
    stay even. So does time where they switch or doses repeat, lest the later ones be squeezed together.
    """
    space, one = problem.space, problem.space.per_sample
    samples = space.samples(support).reshape(-1, len(one.names))
    origins = np.array([one.origins[name] for name in one.names])
    scales = {
        name: None
        if origin in space.switches
        else _log_from(one.factors[name], samples[:, origins == origin])
        for name, origin in zip(one.names, origins, strict=True)
    }
    scales |= dict.fromkeys(eventful_times(problem))
    return {name: scales[origin] for name, origin in space.origins.items() if origin in scales} | scales


def eventful_times(problem: Problem) -> set[str]:
    """The factors that are a time in which doses repeat or inputs switch."""
    timed: list[Any] = [model for model in problem.models.values() if hasattr(model, "time")]
    return {m.time for m in timed if problem.space.switches or getattr(m, "dose_count", 0) > 1}


def _log_from(factor: Factor, support: Array) -> float | None:
    """A decade below the lowest setting that an even scale would crowd, if there is one."""
    crowd = support[(support > max(factor.low, 0)) & (support < _CROWDED * factor.high)]
    is_named = isinstance(factor, Levels) and factor.names
    return (
        max(factor.low, float(crowd.min()) / 10) if factor.low >= 0 and len(crowd) and not is_named else None
    )


def sample_size(affordable: float, smooth: int, least: int) -> float:
    """What is ``affordable``, or up to 30 times that for a ``smooth`` curve, and never under ``least``."""
    return max(affordable, min(30 * affordable, smooth), least)


def in_line(points: Array, along: int, widths: Array) -> Array:
    """For each pair of points, whether they differ in the factor ``along`` alone, as far as a title shows."""
    others = np.delete(points, along, axis=1)
    gaps, widths = np.abs(others[:, None] - others), np.delete(widths, along)
    return (gaps <= _ALIKE * np.minimum(np.abs(others), widths) + 1e-9 * widths).all(axis=2)


def slice_through(region: Region, point: Array, k: int, settings: Array) -> Array:
    """``point`` with each of the ``settings`` in column ``k``.

    A sample pushes the run's others along a range, and passes them among levels. The factors that an
    equality ties to this one follow it.
    """
    space = region.space
    points, times = np.tile(point, (len(settings), 1)), space.time_columns
    points[:, k] = settings
    if k in times and k in region.moving and space.sampling:
        places = np.arange(len(times)) - times.index(k)
        nearest = settings[:, None] + places * space.sampling.least_gap
        pushed = np.where(places < 0, np.minimum(points[:, times], nearest), nearest)
        points[:, times] = np.where(places > 0, np.maximum(points[:, times], nearest), pushed)
    points[:, times] = np.sort(points[:, times], axis=1)
    return region.projected(points, held=[k]) if space.names[k] in tied(space) else points


def tied(space: Space) -> set[str]:
    """The factors that occur in an equality."""
    return {name for each in space.constraints if each.is_equality for name in each.names}


def short(setting: float | str) -> str:
    """A setting for a title or a legend."""
    return setting if isinstance(setting, str) else f"{setting:.4g}"


def compact(numbers: Array, digits: int = 5) -> list[float | None]:
    """Numbers for JSON, with ``digits`` digits of their spread, and None for what is not finite."""
    listed = numbers.ravel().tolist()
    finite = list(filter(math.isfinite, listed)) or [0.0]
    low, high = min(finite), max(finite)
    if 0 < high - low < math.inf:
        digits += max(0, int(math.log10(max(-low, high) / (high - low))))
    pattern = f"%.{digits}g"
    return [float(pattern % x) if math.isfinite(x) else None for x in listed]
