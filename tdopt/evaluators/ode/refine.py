"""The automatic mesh: the elements that some trajectories need, merged into one mesh for all.

On a shared mesh the responses are smooth functions of the factors and parameters, which the search needs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdopt import limits
from tdopt.evaluators.ode.mesh import LOOSEST_TOLERANCE, TIGHTEST_TOLERANCE, Grid, covering
from tdopt.evaluators.ode.trajectories import Path, Runs, Trajectories
from tdopt.numerics.arrays import Array

_ROUNDS = 8
#: No response is asked for a smaller relative error than this.
_ROUNDING = 1e-12
#: A mesh aims so far below the tolerance at which trajectories leave it, at least and at most.
_LEAST_MARGIN, _MARGIN = 10, 1e4
#: A floor that is lowered falls by this factor.
_FLOOR_FALL = 1e-3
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
        return self.grid.counts.sum() * max(self.error, 1) ** (1 / (self.grid.points + 1))


class Refinement:
    """The search for a mesh that has an absolute ``accuracy`` for each response on ``rows``.

    Rows that cannot be integrated are ignored.
    """

    def __init__(self, trajectories: Trajectories, grid: Grid, rows: Array, accuracy: Array) -> None:
        self._trajectories, self._grid, self._rows, self._accuracy = trajectories, grid, rows, accuracy
        self._coarsest = Grid.first(trajectories.system.schedule, None)

    def result(self) -> Grid:
        """A grid that is nowhere coarser than the old one, or the old one if that serves or is the best."""
        old, trajectories = self._grid, self._trajectories
        values, error = self._measure(old)
        usable = self._rows[np.isfinite(values).all(axis=1)]
        if not len(usable):
            return old
        self._sampled = trajectories.gather(old, usable)[0]
        paths = trajectories.paths(old, self._sampled)
        if error <= 1 and (old.tolerance < LOOSEST_TOLERANCE / _MARGIN or not any(p.strayed for p in paths)):
            return old
        peaks = np.array([path.peaks for path in self._whole_paths(old)])
        self._sizes = np.array([np.median(each[each > 0]) if (each > 0).any() else 0.0 for each in peaks.T])

        largest = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
        aim = np.fmin.reduce(self._accuracy / largest, initial=LOOSEST_TOLERANCE / _LEAST_MARGIN)
        best = trial = self._try(aim, old.floor_share)
        for _ in range(_ROUNDS):
            if trial.error <= 1 or trial.aim <= TIGHTEST_TOLERANCE:
                break
            # Either all is too rough, or a state matters long after it has fallen far below its peak.
            tighter = self._try(trial.aim / np.clip(2 * trial.error, 4, 1e3), trial.grid.floor_share)
            deeper = self._try(trial.aim, trial.grid.floor_share * _FLOOR_FALL)
            helps = deeper.error < trial.error / 2 and deeper.merit < tighter.merit
            trial = deeper if helps else tighter
            best = trial if trial.error < best.error / 2 or trial.error <= 1 else best
        is_same = best.grid.counts.sum() == old.counts.sum() and best.error > error / 2
        return old if is_same else best.grid

    def _try(self, aim: float, floor_share: float) -> _Trial:
        old, aim = self._grid, max(aim, TIGHTEST_TOLERANCE)
        scout = replace(self._coarsest, tolerance=aim, floor_share=floor_share, sizes=self._sizes)
        paths = self._whole_paths(scout)
        segments, starts, ends = (np.concatenate(part) for part in list(zip(*paths, strict=True))[:3])
        order = np.argsort(segments, kind="stable")
        parts = np.split(order, segments[order].searchsorted(np.arange(len(old.nodes))))[1:]
        nodes = tuple(
            covering(each, starts[k], ends[k], ends[k] - starts[k])
            for each, k in zip(old.nodes, parts, strict=True)
        )
        grid = replace(scout, nodes=nodes, tolerance=min(old.tolerance, _MARGIN * aim))
        affordable = old.counts.sum() + _MOST_WASTE * max(len(path.starts) for path in paths)
        if grid.counts.sum() > min(affordable, max(limits.MESH_ELEMENTS, _ELEMENTS_A_SEGMENT * len(nodes))):
            grid = replace(scout, nodes=old.nodes, tolerance=min(old.tolerance, aim))
        return _Trial(grid, aim, self._measure(grid)[1])

    def _whole_paths(self, grid: Grid) -> list[Path]:
        """The paths to the end of the run, so that any time can be read. If one fails, to its last sample."""
        runs, count = self._sampled, len(self._sampled.inputs)
        whole = Runs(
            runs.inputs, runs.horizons, np.arange(count), np.arange(count) + 1, runs.horizons[:, None].copy()
        )
        paths = self._trajectories.paths(grid, whole)
        failed = np.array([not path.complete for path in paths])
        shorter = self._trajectories.paths(grid, runs.chosen(failed)) if failed.any() else []
        return [path for path in paths if path.complete] + shorter

    def _measure(self, grid: Grid) -> tuple[Array, float]:
        """The responses, and the largest error over that allowed which halving every element reveals."""
        values, finer = (self._trajectories.slopes(each, self._rows, ())[0] for each in (grid, grid.halved()))
        # The halves have an error too, which at a kink is half that of the whole.
        allowed = np.maximum(self._accuracy / 2, _ROUNDING * np.abs(finer)) + 1e-300
        errors = np.abs(values - finer) / allowed
        lost = np.isfinite(self._reached) & ~np.isfinite(values) if hasattr(self, "_reached") else False
        if not hasattr(self, "_reached"):
            self._reached = values
        return values, math.inf if np.any(lost) else float(
            np.where(np.isfinite(errors), errors, 0).max(initial=0)
        )
