"""Finding where a model divides by zero, which a scan would step over."""

import numpy as np

from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import paired
from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array

#: A denominator is looked into if it changes sign, or falls below this share of its median.
_DIP = 1e-2
#: Each zoom scans so many points and narrows the line 32-fold, so that these zooms reach rounding.
_LINE, _ZOOMS = 65, 12
#: At a pole the response is this many times its typical size, and at least trebles between these offsets.
_HUGE, _OFFSETS = 1e4, (-1e-13, 1e-13, -1e-11, 1e-11)


def find_pole(
    evaluator: Evaluator, region: Region, points: Array, parameters: Array
) -> tuple[Array, int] | None:
    """A point of the region where a response grows without bound, and that response. None if none shows."""
    rows = paired(points, parameters[None])
    denominators = evaluator.denominators(rows)
    for index, column in enumerate(denominators.T):
        sizes = np.abs(np.nan_to_num(column, nan=np.inf))
        if not (column.min() < 0 < column.max() or sizes.min() < _DIP * np.median(sizes)):
            continue
        typical = np.quantile(np.abs(np.nan_to_num(evaluator.values(rows))), 0.9, axis=0)
        for axis in region.moving:
            point = _smallest(evaluator, region, points[sizes.argmin()], parameters, index, axis)
            if (response := _explodes(evaluator, region, point, parameters, axis, typical)) is not None:
                return point, response
    return None


def _smallest(
    evaluator: Evaluator, region: Region, start: Array, parameters: Array, index: int, axis: int
) -> Array:
    """Zoom in along one factor on where a denominator is nearest to 0."""
    low, high, line = region.low[axis], region.high[axis], np.tile(start, (_LINE, 1))
    for _ in range(_ZOOMS):
        line[:, axis] = np.linspace(low, high, len(line))
        sizes = np.abs(evaluator.denominators(paired(line, parameters[None]))[:, index])
        best = int(np.where(region.contains(line) & ~np.isnan(sizes), sizes, np.inf).argmin())
        low, high = line[max(best - 1, 0), axis], line[min(best + 1, len(line) - 1), axis]
    return line[best] if region.contains(line[[best]])[0] else start


def _explodes(
    evaluator: Evaluator, region: Region, point: Array, parameters: Array, axis: int, typical: Array
) -> int | None:
    """The response that is huge near ``point`` and still growing there, unlike a sharp but finite peak."""
    probes = np.tile(point, (4, 1))
    probes[:, axis] += np.array(_OFFSETS) * max(region.width[axis], abs(point[axis]))
    sizes = np.abs(evaluator.values(paired(probes, parameters[None])))
    near, far = sizes[:2], sizes[2:]
    grows = (near > 3 * far) & (near > _HUGE * typical) & region.contains(probes[:2])[:, None]
    return int(grows.any(axis=0).argmax()) if grows.all(axis=0).any() else None
