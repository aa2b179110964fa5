"""An evaluator's rows gathered into runs, each of which is integrated once and read at all its times."""

from typing import NamedTuple

import numpy as np

from tdopt.evaluators.ode.model.schedule import NEVER
from tdopt.evaluators.ode.stepping.control import SAME_TIME
from tdopt.numerics.arrays import Array

#: An odd number whose multiples spread over all 64 bits: 2^64 over the golden ratio (Knuth's hash).
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Runs(NamedTuple):
    """For each run its ``inputs``, and where its samples start and stop in the column ``times``.

    In ``inputs``, the time is the *horizon*: that at which the run's mesh ends.
    """

    inputs: Array
    first: Array
    stop: Array
    times: Array

    def chosen(self, which: Array | slice) -> "Runs":
        return Runs(self.inputs[which], self.first[which], self.stop[which], self.times)


def gather(rows: Array, time: int, horizon: float | None) -> tuple[Runs, Array]:
    """The runs for ``rows``, whose column ``time`` is the time, and the row of each sample.

    Without a ``horizon``, each row is a run that ends at its time. A row beyond the horizon gets a longer
    one, doubled as often as it needs. A row whose time is negative or no number is left out.
    """
    inputs = np.array(rows, dtype=float, order="C")
    times = inputs[:, time].copy()
    is_plain = times.min(initial=0) >= 0 and times.max(initial=0) <= (horizon or NEVER)
    if horizon is not None:
        inputs[:, time] = horizon
        if not is_plain:
            inputs[:, time] *= np.exp2(np.ceil(np.log2(np.maximum(times / horizon - SAME_TIME, 1))))
    # Sorting by a hash is fast. Should two collide, their runs are only integrated in pieces.
    bits = inputs.view(np.uint64)
    order = np.lexsort((times, (bits ^ (bits >> 29)) @ np.full(bits.shape[1], _MIXER).cumprod()))
    if not is_plain:
        order = order[((times >= 0) & (times <= NEVER))[order]]
    bits = bits[order]
    is_edge = np.ones(len(order) + 1, dtype=bool)
    is_edge[1:-1] = (bits[1:] != bits[:-1]).any(axis=1)
    edges = is_edge.nonzero()[0]
    return Runs(inputs[order[edges[:-1]]], edges[:-1], edges[1:], times[order, None]), order
