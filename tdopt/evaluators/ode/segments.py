"""The table of segments that the stepping program works through."""

import numpy as np

from tdopt.evaluators.ode.mesh import Grid
from tdopt.evaluators.ode.model.schedule import NEVER, SETTLING
from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.numerics.arrays import Array


class Segments:
    """Puts the moments of a ``system`` in order, for runs on a ``grid``.

    A line holds the time at which a segment ends, its first node, the counters, and the slope of its end in
    each direction.
    """

    def __init__(self, system: OdeSystem, grid: Grid) -> None:
        self._system, self._grid = system, grid
        moments = system.schedule.moments
        self._counted = np.zeros((len(moments), system.counter_count))
        for index, moment in enumerate(moments):
            np.add.at(self._counted[index], list(moment.counters), 1)
        #: Whether each lane has its own segments, and how many a run has.
        self.move, self.count = system.schedule.moves, len(moments) + system.settles
        self._shared: dict[int, Array] = {}

    def table(self, inputs: Array, seeds: Array) -> Array:
        """The lines for each run in ``inputs`` and each entry of ``seeds`` (lane, direction, input).

        If no moment moves, all share one run's lines.
        """
        copies, directions, _ = seeds.shape
        if not self.move:
            if directions not in self._shared:
                times = np.array([[moment.time for moment in self._system.schedule.moments]])
                self._shared[directions] = np.pad(self._in_order(times)[0][0], ((0, 0), (0, directions)))
            return self._shared[directions]
        times, slopes = self._system.moments(inputs)
        lines, order = self._in_order(np.where(times < NEVER, times.clip(min=0), NEVER))
        slopes = np.take_along_axis(slopes * (times >= 0)[..., None], order[:, 1:, None], axis=1)
        width = lines.shape[2]
        table = np.zeros((len(lines), copies, self.count, width + directions))
        table[..., :width] = lines[:, None]
        table[:, :, int(self._system.settles) : -1, width:] = np.einsum("rmi,cdi->rcmd", slopes, seeds)
        return table.reshape(-1, width + directions)

    def _in_order(self, times: Array) -> tuple[Array, Array]:
        """The lines (run, segment, entry) between moments at ``times``, and the moment that opens each."""
        order, first_nodes = np.argsort(times, axis=1, kind="stable"), self._grid.first_nodes
        starts = np.take_along_axis(times, order, axis=1)
        ends = np.concatenate([starts[:, 1:], np.full((len(times), 1), np.inf)], axis=1)
        lines = np.dstack(
            [ends, np.where(ends > starts, first_nodes[order], 0), self._counted[order].cumsum(1)]
        )
        if self._system.settles:
            settling = np.zeros_like(lines[:, :1])
            settling[..., 1], settling[..., 2 + SETTLING] = first_nodes[-1], 1
            lines = np.concatenate([settling, lines], axis=1)
        return lines, order
