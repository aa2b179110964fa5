"""Runs integrated on a mesh: the tables that the stepping program reads, and those that it writes."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from tdopt.evaluators.ode.mesh import Grid
from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.evaluators.ode.runs import Runs, gather
from tdopt.evaluators.ode.segments import Segments
from tdopt.evaluators.ode.stepping.integrator import Programs, Variant
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.symbolic.programs.instructions import LANES

#: The steps that a trajectory may take beside its mesh, and more for each segment, before it is given up.
_SPARE_STEPS, _SPARE_STEPS_A_SEGMENT = 5_000, 200
#: Between two looks at the deadline, lanes run for about so many microseconds.
_MICROSECONDS_A_CALL = 20_000
#: Microseconds for one lane to cross an element: at least, and for each instruction, state and entry of LU.
_ELEMENT, _INSTRUCTION, _STATE, _ENTRY = 0.25, 0.002, 0.05, 0.01
#: The work for a trajectory's values, as a multiple of that for one direction of its slopes.
_VALUE_WORK = 1.5
#: The numbers in the table of segments that are held at once.
_MOST_ENTRIES = 4_000_000
_NOTHING = np.empty((0, 1))


class Path(NamedTuple):
    """The elements that one trajectory took. ``segments`` index a grid's nodes, or are -1 for no length.

    ``states`` (element, state) are those at the ``starts``, and ``increments`` (element, state, point)
    lead from there to the collocation points. Both are empty unless they were asked for.
    """

    segments: Array
    starts: Array
    ends: Array
    states: Array
    increments: Array
    peaks: Array
    #: Whether it has left the mesh, and whether it has reached its last sample.
    strayed: bool
    complete: bool


class Trajectories:
    """A model on a ``grid``. Rows that differ only in time share a trajectory, unless the mesh is given."""

    def __init__(self, programs: Programs, grid: Grid) -> None:
        self._programs, self.grid = programs, grid
        self.system: OdeSystem = programs.system
        system, equations = self.system, self.system.schedule.equations
        self._horizon = None if grid.given else equations.horizon
        # The coupled method is the second try where elements cannot be split, or a root may run dry.
        self._is_coupled, self._may_need_care = grid.points % 2 == 0, grid.given or system.has_roots
        self._may_retry = not self._is_coupled and system.can_couple(grid.points)
        if self._is_coupled and not system.can_couple(grid.points):
            raise equations.error(f"is too large for a mesh with {grid.points} points. Choose an odd number.")
        self._segments = Segments(system, grid)
        self._spare_steps = _SPARE_STEPS + _SPARE_STEPS_A_SEGMENT * self._segments.count
        self._settings = np.r_[grid.tolerance, grid.floor_share, self._spare_steps, grid.sizes][None]
        # A seed is a power of 2 about as large as its input can be, so that slopes and states share floors.
        self._seeds = np.diag(np.exp2(np.frexp(np.abs(list(equations.ranges.values())).max(axis=1))[1]))
        entries = system.elimination.count + system.elimination.updates / 4
        element = _ELEMENT + _INSTRUCTION * system.size + _STATE * system.state_count + _ENTRY * entries
        #: Microseconds for one trajectory's values, in a batch.
        self.cost = element * grid.elements

    def on(self, grid: Grid) -> "Trajectories":
        """The same model on another grid. What is compiled is shared."""
        return Trajectories(self._programs, grid)

    def gather(self, rows: Array) -> tuple[Runs, Array]:
        """The runs for ``rows``, and the row of each sample."""
        return gather(rows, self.system.time, self._horizon)

    def slopes(self, rows: Array, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """The responses (row, response), and their slopes by ``columns`` along one more axis."""
        runs, order = self.gather(rows)
        found = self._integrate(runs, columns, coupled=self._is_coupled)
        if self._may_retry and np.isnan(found).any():
            self._try_coupled(runs, columns, found)
        answers = np.full((len(rows), *found.shape[1:]), np.nan)
        answers[order] = found
        return answers[:, 0], answers[:, 1:].swapaxes(1, 2) / self._seeds[columns, columns]

    def paths(self, runs: Runs, records: Literal["places", "states"] = "places") -> list[Path]:
        """The elements that each of ``runs`` takes."""
        variant = Variant(self.grid.points, self.grid.given, coupled=self._is_coupled, records=records)
        paths = self._record(runs, variant)
        failed = np.flatnonzero([not path.complete for path in paths])
        if failed.size and self._may_need_care and self._may_retry:
            for k, path in zip(
                failed, self._record(runs.chosen(failed), variant._replace(coupled=True)), strict=True
            ):
                paths[k] = path
        return paths

    def _try_coupled(self, runs: Runs, columns: tuple[int, ...], found: Array) -> None:
        """Fill in the values and slopes that the decoupled method could not find."""
        lost: Any = np.isnan(found).all(axis=2)
        hopeful = np.where(lost[:, 0], self._may_need_care, lost.any(axis=1))
        if hopeful.any():
            again = self._integrate(
                runs.chosen(np.logical_or.reduceat(hopeful, runs.first)), columns, coupled=True
            )
            np.copyto(found, again, where=lost[..., None] & hopeful[:, None, None])

    def _integrate(self, runs: Runs, columns: tuple[int, ...], *, coupled: bool) -> Array:
        """The samples of ``runs``, shaped (sample, 1 + column, response). Any others are NaN."""
        width, responses = len(columns), self.system.response_count
        directions = _directions_a_lane(len(runs.inputs), width)
        copies = math.ceil(width / directions) if width else 1
        seeds = np.zeros((copies * directions, self.system.input_count))
        seeds[:width] = self._seeds[columns, :]
        results = np.full((copies, len(runs.times), 1 + directions, responses), np.nan)
        self._run(
            Variant(self.grid.points, self.grid.given, coupled, directions),
            runs,
            seeds.reshape(copies, directions, self.system.input_count),
            results.reshape(-1, (1 + directions) * responses),
        )
        if copies == 1:
            return results[0]
        return np.concatenate([results[0], *results[1:, :, 1:]], axis=1)[:, : 1 + width]

    def _record(self, runs: Runs, variant: Variant) -> list[Path]:
        """Run once to count the elements, and again to record them."""
        states, points = self.system.state_count, self.grid.points
        kept = states if variant.records == "states" else 0
        seeds, results = np.empty((1, 0, self.system.input_count)), np.empty((0, self.system.response_count))
        summaries, counts = np.empty((len(runs.inputs), 3 + states)), np.zeros(len(runs.inputs), dtype=int)
        for _ in range(2):
            record, firsts = np.empty((counts.sum(), 3 + kept * (1 + points))), np.cumsum(counts) - counts
            self._run(variant, runs, seeds, results, (summaries, record, firsts[:, None].astype(float)))
            counts = summaries[:, 0].astype(int)
        paths = []
        for first, count, summary, stop in zip(firsts, counts, summaries, runs.stop, strict=True):
            places, initial, increments = np.split(record[first : first + count], [3, 3 + kept], axis=1)
            segments = self.grid.first_nodes.searchsorted(places[:, 0], side="right") - 1
            elements = (
                segments,
                places[:, 1],
                places[:, 2],
                initial,
                increments.reshape(count, kept, points),
            )
            paths.append(Path(*elements, summary[3:], summary[1] < self._spare_steps, summary[2] == stop))
        return paths

    def _run(
        self, variant: Variant, runs: Runs, seeds: Array, results: Array, records: tuple[Array, ...] = ()
    ) -> None:
        """Run each trajectory in a lane for each entry of ``seeds`` (lane, direction, input)."""
        copies, inputs, segments = len(seeds), self.system.input_count, self._segments
        size = _MOST_ENTRIES // (
            copies * segments.count * (2 + self.system.counter_count + variant.directions)
        )
        if segments.move and len(runs.inputs) > max(size, LANES) and not records:
            for half in np.array_split(np.arange(len(runs.inputs)), 2):
                self._run(variant, runs.chosen(half), seeds, results)
            return
        lanes = np.zeros((len(runs.inputs), copies, 4 + inputs * (1 + variant.directions)))
        count = len(runs.inputs) * copies
        if segments.move:
            lanes[..., 0] = segments.count * np.arange(count).reshape(-1, copies)
        lanes[..., 1], lanes[..., 2] = runs.first[:, None], runs.stop[:, None]
        lanes[..., 3] = runs.first[:, None] + len(runs.times) * np.arange(copies)
        lanes[..., 4 : 4 + inputs], lanes[..., 4 + inputs :] = runs.inputs[:, None], seeds.reshape(copies, -1)
        tables = [lanes.reshape(count, lanes.shape[2]), segments.table(runs.inputs, seeds), self.grid.table]
        tables += [runs.times, self._settings, results, *(records or [_NOTHING] * 3)]

        program = self._programs[variant]
        affordable = _MICROSECONDS_A_CALL / (self.cost * (1 + variant.directions))
        batch = max(LANES * int(affordable / LANES), program.least_batch)
        for first in range(0, count, batch):
            check_deadline()
            program(first, min(first + batch, count), tables)


def _directions_a_lane(runs: int, columns: int) -> int:
    """A few runs leave lanes idle. They then share their directions out, each lane repeating the values."""

    def work(directions: int) -> float:
        return math.ceil(runs * math.ceil(columns / directions) / LANES) * (_VALUE_WORK + directions)

    # Each choice is a program to build, so there are few.
    return min((columns, *(few for few in (1, 2) if few < columns)), key=work) if columns else 0
