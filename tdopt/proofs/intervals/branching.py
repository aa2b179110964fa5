"""Branch and bound: split the boxes whose bounds are worst, until none is left or time runs short.

Bounds here are efficiencies: what is proved over a box, as a share of what the search claims.
"""

from dataclasses import dataclass
from time import perf_counter
from typing import Protocol

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.proofs.intervals.boxes import Boxes, Splitter, joined

#: A box is done with once its bound is within this share of the claim.
GAP = 1e-5
#: A bound below this is not worth calling a proof.
USEFUL = 0.99

#: NumPy takes hardly longer on this many boxes than on one, so fewer are split further at once.
_LEAST_BATCH = 96
#: Nodes times boxes in one batch, so that the arrays stay in the processor's cache.
_BATCH_ENTRIES = 100_000
#: Numbers that the open boxes may hold, which is 160 MB.
_MOST_NUMBERS = 20_000_000
#: While the open boxes still multiply, each is taken to need this many more enclosures.
_DESCENDANTS = 12


class Enclosing(Protocol):
    """A claim that can be bounded over boxes. ``nodes`` is the size of its formulas."""

    splitter: Splitter
    nodes: int

    def enclose(self, boxes: Boxes) -> tuple[Boxes, Array]:
        """The boxes with new bounds, perhaps narrowed, and each variable's blame for what a bound lacks."""


@dataclass(frozen=True)
class Effort:
    """Times on ``perf_counter``. After ``content``, a useful bound is good enough."""

    content: float
    end: float


@dataclass(frozen=True)
class Remainder:
    """The boxes that are still open. Over all others the bound is at least 1 - GAP."""

    boxes: Boxes
    #: Whether it ended at boxes that cannot be split, so that more time would not help.
    stuck: bool = False

    @property
    def bound(self) -> float:
        return float(self.boxes.bound.min(initial=1 - GAP))


def branch_and_bound(claim: Enclosing, boxes: Boxes, effort: Effort) -> Remainder:
    """Bound ``claim`` over ``boxes``. It ends early once the open boxes outnumber what the time allows."""
    batch = int(np.clip(_BATCH_ENTRIES // claim.nodes, 16, 4096))
    stuck, began, enclosed = boxes.take(slice(0)), perf_counter(), 0
    while len(boxes) and stuck.bound.min(initial=1) >= USEFUL:
        before = len(boxes)
        order = np.argsort(boxes.bound, kind="stable")
        # The worst quarter at a time, so that sorting costs little beside enclosing.
        count = max(batch, len(boxes) // 4)
        pending, parts = boxes.take(order[:count]), [boxes.take(order[count:])]
        for start in range(0, len(pending), batch):
            if perf_counter() >= effort.end:
                return Remainder(joined([stuck, pending.take(slice(start, None)), *parts]))
            bounded, blame = claim.enclose(pending.take(slice(start, start + batch)))
            kept = bounded.bound < 1 - GAP
            halves, whole = _split(
                claim.splitter, bounded.take(kept), blame[:, kept], min(_LEAST_BATCH, batch)
            )
            parts.append(halves)
            stuck = joined([stuck, whole])
        boxes, enclosed, now = joined(parts), enclosed + len(pending), perf_counter()

        poor = np.count_nonzero(boxes.bound < USEFUL)
        seconds_a_box = (now - began) / enclosed
        hopeless = before < len(boxes) > 4 * batch and poor * _DESCENDANTS * seconds_a_box > effort.end - now
        if hopeless or 2 * boxes.low.size > _MOST_NUMBERS or (not poor and now > effort.content):
            return Remainder(joined([stuck, boxes]))
    return Remainder(joined([stuck, boxes]), stuck=bool(len(stuck)))


def _split(splitter: Splitter, boxes: Boxes, blame: Array, least: int) -> tuple[Boxes, Boxes]:
    """The parts of the boxes that can be split, and those that cannot."""
    blame = blame * splitter.divisible(boxes)
    open_to_it = blame.max(axis=0, initial=0) > 0
    whole, boxes, blame = boxes.take(~open_to_it), boxes.take(open_to_it), blame[:, open_to_it]
    while len(boxes):
        variables = blame.argmax(axis=0)
        blame[variables, np.arange(len(boxes))] /= 3  # Between first and second order.
        boxes = splitter.halves(boxes, variables)
        if len(boxes) >= least:
            break
        blame = np.tile(blame, 2) * splitter.divisible(boxes)
        if not blame.any(axis=0).all():
            break
    return boxes, whole
