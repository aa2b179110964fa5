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
#: Of each batch of boxes, this many of the most promising are tried for a point that beats the claim.
TRIALS = 24

#: All boxes are brought to one of these bounds before any is taken further.
_AIMS = (0.992, 0.999, 0.9999, 1 - GAP)

#: NumPy takes hardly longer on this many boxes than on one, so fewer are split further at once.
_LEAST_BATCH = 96
#: Nodes times boxes in one batch, so that the arrays stay in the processor's cache.
_BATCH_ENTRIES = 100_000
#: Numbers that the open boxes may hold, which is 160 MB.
_MOST_NUMBERS = 20_000_000
#: While the open boxes still multiply, each is taken to need this many more enclosures.
_DESCENDANTS = 4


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
    #: Those among them that are of no use yet and cannot be split, so that more time would not help.
    stuck: Boxes
    #: Whether they fill the memory that they are allowed.
    full: bool = False

    @property
    def bound(self) -> float:
        return float(self.boxes.bound.min(initial=1 - GAP))


def branch_and_bound(claim: Enclosing, boxes: Boxes, effort: Effort) -> Remainder:
    """Bound ``claim`` over ``boxes``, to one aim after another.

    It ends early once the open boxes outnumber what the time allows.
    """
    batch = int(np.clip(_BATCH_ENTRIES // claim.nodes, 4, 4096))
    stuck, resting = boxes.take(slice(0)), list[Boxes]()
    for aim in _AIMS:
        end = effort.end if aim == _AIMS[0] else min(effort.content, effort.end)
        boxes, resting, seconds_a_box = joined([boxes, *resting]), [], 0.0
        while (poor := np.count_nonzero(boxes.bound < aim)) and stuck.bound.min(initial=1) >= USEFUL:
            order = np.argsort(boxes.bound, kind="stable")
            if len(boxes) > batch:
                resting.append(boxes.take(order[max(poor, batch) :]))
                order = order[: max(poor, batch)]
            full = 2 * sum(each.low.size for each in [boxes, *resting]) > _MOST_NUMBERS
            began = perf_counter()
            if began + poor * _DESCENDANTS * seconds_a_box > end or full:
                return Remainder(joined([stuck, boxes.take(order), *resting]), stuck.take(slice(0)), full)
            # The worst quarter at a time, so that sorting costs little beside enclosing.
            count = max(batch, len(order) // 4)
            halves, whole = _round(claim, boxes.take(order[:count]), batch, effort.end)
            boxes, stuck = joined([halves, boxes.take(order[count:])]), joined([stuck, whole])
            growing = len(boxes) > len(order) > 4 * batch
            seconds_a_box = (perf_counter() - began) / count if growing else 0.0
    return Remainder(joined([stuck, boxes, *resting]), stuck.take(stuck.bound < USEFUL))


def _round(claim: Enclosing, boxes: Boxes, batch: int, end: float) -> tuple[Boxes, Boxes]:
    """Enclose each box once. Returns the parts of those that stay open, and those that cannot be split."""
    parts, stuck = [], [boxes.take(slice(0))]
    for start in range(0, len(boxes), batch):
        some = boxes.take(slice(start, start + batch))
        if perf_counter() < end:
            bounded, blame = claim.enclose(some)
            # A box that narrowing alone has brought on is worth another look, even if it cannot be split.
            fewer = claim.splitter.divisible(bounded).sum(axis=0) < claim.splitter.divisible(some).sum(axis=0)
            moving, kept = fewer | (1 - bounded.bound < 0.8 * (1 - some.bound)), bounded.bound < 1 - GAP
            blame = np.where(claim.splitter.divisible(bounded), np.fmax(blame, 0), 0)
            whole = kept & ~blame.any(axis=0)
            stuck.append(bounded.take(whole & ~moving))
            parts.append(bounded.take(whole & moving))
            some = _split(
                claim.splitter, bounded.take(kept & ~whole), blame[:, kept & ~whole], min(_LEAST_BATCH, batch)
            )
        parts.append(some)
    return joined(parts), joined(stuck)


def _split(splitter: Splitter, boxes: Boxes, blame: Array, least: int) -> Boxes:
    """Each box cut across the variable that is most to blame, and again until there are ``least``."""
    while len(boxes):
        variables = blame.argmax(axis=0)
        blame[variables, np.arange(len(boxes))] /= 3  # Between first and second order.
        boxes = splitter.halves(boxes, variables)
        if len(boxes) >= least:
            break
        blame = np.tile(blame, 2) * splitter.divisible(boxes)
        if not blame.any(axis=0).all():
            break
    return boxes
