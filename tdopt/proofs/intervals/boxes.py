"""Boxes of variables, and where to cut them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tdopt.numerics.arrays import Array

#: Numbers between 0 and this are left out: floating point has too few digits there to tell them apart.
TINY = 1e-300
#: A range narrower than this share of its ends is lost in rounding, and is not cut again.
_FINEST = 1e-13


@dataclass(frozen=True, eq=False)
class Boxes:
    """``low`` and ``high`` are shaped (variable, box). A box's halves inherit its ``bound`` and ``tags``."""

    low: Array
    high: Array
    bound: Array
    tags: Array

    def __len__(self) -> int:
        return len(self.bound)

    def take(self, chosen: Array | slice) -> "Boxes":
        """The boxes picked by indices, a mask or a slice."""
        return Boxes(*(part[..., chosen] for part in vars(self).values()))


def joined(parts: Iterable[Boxes]) -> Boxes:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Boxes(*(np.concatenate(column, axis=-1) for column in columns))


@dataclass(frozen=True, eq=False)
class Splitter:
    """Cuts boxes in two. Its arrays have an entry for each variable.

    ``largest`` is a variable's greatest magnitude, ``jumps`` are values that get a box of their own, and
    ``levels`` are the only values of a variable that is not continuous.
    """

    largest: Array
    logarithmic: Array
    jumps: Sequence[Array]
    levels: Mapping[int, Array] = field(default_factory=dict)

    def divisible(self, boxes: Boxes) -> Array:
        """Whether each variable of each box can still be cut."""
        low, high = boxes.low, boxes.high
        size = np.maximum(abs(low), abs(high))
        wide = (high - low > _FINEST * size) & (size > TINY)
        for variable, jumps in enumerate(self.jumps):
            if len(jumps):
                inside = _first(jumps, low[variable]) <= high[variable]
                wide[variable] |= inside & (low[variable] < high[variable])
        return wide

    def snapped(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The ends moved inward to the nearest levels. A box that holds none ends up with low above high."""
        low, high = low.copy(), high.copy()
        for variable, levels in self.levels.items():
            low[variable] = _first(levels, low[variable])
            high[variable] = -_first(-levels[::-1], -high[variable])
        return low, high

    def halves(self, boxes: Boxes, variables: Array) -> Boxes:
        """Each box cut across one of its variables: all lower halves, then all upper ones."""
        each = np.arange(len(boxes))
        low, high = boxes.low[variables, each], boxes.high[variables, each]
        end = _middle(low, high, self.largest[variables])
        start = end.copy()
        # A logarithm has no finite range until 0 is set apart.
        jump = np.where(self.logarithmic[variables] & (low == 0), 0, np.inf)
        for variable, jumps in enumerate(self.jumps):
            if len(jumps) and variable not in self.levels:
                jump = np.where(variables == variable, np.minimum(jump, _first(jumps, low)), jump)
        for variable, levels in self.levels.items():
            jump = np.where(variables == variable, _first(levels, np.nextafter(end, np.inf)), jump)
        at_jump = jump <= high
        start[at_jump] = np.where(jump > low, jump, _next(low, 1))[at_jump]
        end[at_jump] = _next(start, -1)[at_jump]

        halves = joined([boxes, boxes])
        halves.high[variables, each], halves.low[variables, each + len(boxes)] = end, start
        return Boxes(*self.snapped(halves.low, halves.high), halves.bound, halves.tags)


def _next(values: Array, side: int) -> Array:
    """The neighbouring numbers above (``side`` 1) or below (-1)."""
    near = np.where(side * values < 0, 0, side * TINY)
    return np.where(
        (side * values >= -TINY) & (side * values < TINY), near, np.nextafter(values, side * np.inf)
    )


def _first(values: Array, start: Array) -> Array:
    """The first of the sorted ``values`` from each ``start`` on, or infinity."""
    return np.append(values, np.inf)[np.searchsorted(values, start).clip(max=len(values))]


def _middle(low: Array, high: Array, largest: Array) -> Array:
    """Where to cut: in the middle of a narrow range, at 0 across it, and by decades in a wide one.

    Towards 0 there is no end of decades. The cuts there go down by steps that grow with the distance
    from ``largest``, so that a dozen reach the smallest numbers.
    """
    near, far = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
    step = np.minimum(0.25, np.sqrt(far / largest))
    size = np.maximum(np.maximum(np.sqrt(near) * np.sqrt(far), far * step), TINY)
    one_sided = np.where(far > 4 * near, np.where(high > 0, size, -size), 0.5 * low + 0.5 * high)
    return np.where((low < 0) & (high > 0), 0, one_sided)
