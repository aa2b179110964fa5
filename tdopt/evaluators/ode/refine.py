"""The automatic mesh: the elements that some trajectories need, merged into one mesh for all.

On a shared mesh the responses are smooth functions of the factors and parameters, which the search needs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdopt import limits
from tdopt.evaluators.ode.mesh import LOOSEST_TOLERANCE, TIGHTEST_TOLERANCE, Grid, covering
from tdopt.evaluators.ode.runs import Runs
from tdopt.evaluators.ode.trajectories import Path, Trajectories
from tdopt.numerics.arrays import Array

_ROUNDS = 8
#: No response is asked for a smaller relative error than this.
_ROUNDING = 1e-12
#: A mesh aims so far below the tolerance at which trajectories leave it, at least and at most.
_LEAST_MARGIN, _MARGIN = 10, 1e4
#: The bounds on the factor by which a round lowers the aim, and that by which it may lower the floors.
_TIGHTENING, _FLOOR_FALL = (4, 1e3), 1e3
#: Trajectories that need more than so many times their own elements to share a mesh each find their own.
_MOST_WASTE = 4
#: With many segments, each may have so many elements, even beyond the limit for a whole mesh.
_ELEMENTS_A_SEGMENT = 50


class _Trial(NamedTuple):
    """A grid, the relative error it aims at in each element, and the responses' error over that allowed."""

    grid: Grid
    aim: float
    error: float

    @property
    def merit(self) -> float:
        """The elements that would be needed to meet the accuracy by shortening all alike."""
        return self.grid.elements * max(self.error, 1) ** (1 / (self.grid.points + 1))


class Refinement:
    """The search for a mesh that has an absolute ``accuracy`` for each response on ``rows``.

    Rows that cannot be integrated are ignored.
    """

    def __init__(self, old: Trajectories, rows: Array, accuracy: Array) -> None:
        self._old, self._accuracy = old, accuracy
        values = old.slopes(rows)[0]
        usable = np.isfinite(values).any(axis=1)
        self._rows, self._values = rows[usable], values[usable]
        self._runs = old.gather(self._rows)[0]

    def result(self) -> Grid:
        """A grid that is nowhere coarser than the old one, or the old one if that serves or is the best."""
        old = self._old.grid
        if not len(self._rows):
            return old
        error = self._error(self._old, self._values)
        if error <= 1 and (old.own_elements or not any(path.strayed for path in self._old.paths(self._runs))):
            return old
        peaks = np.array([path.peaks for path in self._whole_paths(self._old)]).T
        sizes = np.array([np.median(each[each > 0]) if (each > 0).any() else 0.0 for each in peaks])
        largest = np.abs(np.where(np.isfinite(self._values), self._values, 0)).max(axis=0)
        aim = np.fmin.reduce(self._accuracy / largest, initial=LOOSEST_TOLERANCE / _LEAST_MARGIN)

        best = trial = self._try(aim, old.floor_share, sizes)
        for _ in range(_ROUNDS):
            if trial.error <= 1 or trial.aim <= TIGHTEST_TOLERANCE:
                break
            # Either all is too rough, or a state matters long after it has fallen far below its peak.
            tighter = self._try(
                trial.aim / np.clip(2 * trial.error, *_TIGHTENING), trial.grid.floor_share, sizes
            )
            deeper = self._try(trial.aim, trial.grid.floor_share / _FLOOR_FALL, sizes)
            trial = deeper if deeper.error < trial.error / 2 and deeper.merit < tighter.merit else tighter
            best = trial if trial.error < best.error / 2 or trial.error <= 1 else best
        is_same = best.grid.elements == old.elements and not best.error < error / 2
        return old if is_same or best.error == math.inf else best.grid

    def _try(self, aim: float, floor_share: float, sizes: Array) -> _Trial:
        """Let the trajectories find their own elements at the tolerance ``aim``, and merge those."""
        old, aim = self._old.grid, max(aim, TIGHTEST_TOLERANCE)
        coarsest = Grid.first(self._old.system.schedule, None)
        scout = replace(coarsest, tolerance=aim, floor_share=floor_share, sizes=sizes)
        paths = self._whole_paths(self._old.on(scout))
        segments, starts, ends = (np.concatenate(part) for part in list(zip(*paths, strict=True))[:3])
        order = np.argsort(segments, kind="stable")
        by_segment = np.split(order, segments[order].searchsorted(np.arange(len(old.nodes))))[1:]
        nodes = tuple(
            covering(each, starts[k], ends[k], ends[k] - starts[k])
            for each, k in zip(old.nodes, by_segment, strict=True)
        )
        grid = replace(scout, nodes=nodes, tolerance=min(old.tolerance, _MARGIN * aim))
        own = max(len(path.starts) for path in paths)
        affordable = old.counts.sum() + _MOST_WASTE * own
        if grid.counts.sum() > min(affordable, max(limits.MESH_ELEMENTS, _ELEMENTS_A_SEGMENT * len(nodes))):
            grid = replace(scout, nodes=old.nodes, tolerance=min(old.tolerance, aim), own_elements=own)
        trajectories = self._old.on(grid)
        return _Trial(grid, aim, self._error(trajectories, trajectories.slopes(self._rows)[0]))

    def _whole_paths(self, trajectories: Trajectories) -> list[Path]:
        """The paths to the end of the run, so that any time can be read. If one fails, to its last sample."""
        inputs, each = self._runs.inputs, np.arange(len(self._runs.inputs))
        paths = trajectories.paths(
            Runs(inputs, each, each + 1, inputs[:, [trajectories.system.time]].copy("C"))
        )
        failed = np.array([not path.complete for path in paths])
        shorter = trajectories.paths(self._runs.chosen(failed)) if failed.any() else []
        return [path for path in paths if path.complete] + shorter

    def _error(self, trajectories: Trajectories, values: Array) -> float:
        """The largest error in ``values``, over that allowed, which halving every element reveals."""
        finer = trajectories.on(trajectories.grid.halved()).slopes(self._rows)[0]
        # The halves have an error too, which at a kink is half that of the whole.
        errors = np.abs(values - finer) / (np.maximum(self._accuracy / 2, _ROUNDING * np.abs(finer)) + 1e-300)
        return float(errors[np.isfinite(errors)].max()) if np.isfinite(errors).any() else math.inf
