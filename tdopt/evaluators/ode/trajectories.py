"""Rows gathered into trajectories, and handed to the stepping program as tables."""

import threading
from typing import Literal, NamedTuple

import numpy as np

from tdopt.evaluators.ode.mesh import Grid
from tdopt.evaluators.ode.schedule import NEVER, SETTLING
from tdopt.evaluators.ode.stepping.control import SAME_TIME
from tdopt.evaluators.ode.stepping.integrator import Integrator, Variant
from tdopt.evaluators.ode.system import OdeSystem
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.symbolic.programs.instructions import LANES
from tdopt.symbolic.programs.interpreter import Interpreted
from tdopt.symbolic.programs.native import Native, runnable

#: The steps that a trajectory may take beside its mesh, and more for each segment, before it is given up.
_SPARE_STEPS, _SPARE_STEPS_A_SEGMENT = 5_000, 200
#: Between two looks at the deadline, lanes run for about so many microseconds.
_MICROSECONDS_A_CALL = 20_000
#: Microseconds for one lane to cross an element: at least, and for each instruction, state and entry of LU.
_ELEMENT, _INSTRUCTION, _STATE, _ENTRY = 0.12, 0.001, 0.02, 0.004
#: The work for a trajectory's values, as a multiple of that for one direction of its slopes.
_VALUE_WORK = 1.5
#: The lines of the table of segments that are held at once.
_MOST_SEGMENTS = 200_000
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


class Runs(NamedTuple):
    """Trajectories: their ``inputs`` and ``horizons``, and where their samples begin and end in ``times``."""

    inputs: Array
    horizons: Array
    first: Array
    stop: Array
    times: Array

    def chosen(self, which: Array | slice) -> "Runs":
        return Runs(self.inputs[which], self.horizons[which], self.first[which], self.stop[which], self.times)


class Trajectories:
    """Integrates a ``system``. Rows that differ only in time share a trajectory, unless the mesh is given."""

    def __init__(self, system: OdeSystem) -> None:
        self.system, schedule = system, system.schedule
        self._programs: dict[Variant, Native | Interpreted] = {}
        self._building = threading.Lock()
        self._counted = np.zeros((len(schedule.moments), system.counter_count))
        for index, moment in enumerate(schedule.moments):
            np.add.at(self._counted[index], list(moment.counters), 1)
        self._moves = schedule.moves
        self._fixed_segments: tuple[Grid | None, Array] = (None, _NOTHING)
        # A seed is about as large as its input can be, so that slopes and states can share their floors.
        sizes = np.abs(list(schedule.equations.ranges.values())).max(axis=1)
        self._seeds = np.exp2(np.frexp(sizes)[1])
        self._mixers = (
            np.random.default_rng(0).integers(2**63, size=system.input_count, dtype=np.uint64) * 2 + 1
        )

    def cost(self, grid: Grid) -> float:
        """Microseconds for one trajectory's values, in a batch."""
        system = self.system
        entries = system.elimination.count + system.elimination.updates / 4
        element = _ELEMENT + _INSTRUCTION * system.size + _STATE * system.state_count + _ENTRY * entries
        return float(element * grid.counts.sum() * (grid.points if grid.given else 1))

    def slopes(self, grid: Grid, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        """The responses (row, response), and their slopes by ``columns`` along one more axis."""
        runs, order = self.gather(grid, rows)
        found = np.full((len(runs.times), 1 + len(columns), self.system.response_count), np.nan)
        self._integrate(grid, runs, columns, found, coupled=grid.given)
        if not grid.given and np.isnan(found).any():
            self._retry(grid, runs, columns, found)
        answers = np.full((len(rows), *found.shape[1:]), np.nan)
        answers[order] = found
        return answers[:, 0], answers[:, 1:].swapaxes(1, 2) / self._seeds[list(columns)]

    def gather(self, grid: Grid, rows: Array) -> tuple[Runs, Array]:
        """The trajectories for ``rows``, and the row of each sample. Rows without a proper time have none."""
        time, horizon = self.system.time, self.system.schedule.equations.horizon
        times = rows[:, time]
        keys = np.array(rows, dtype=float, order="C")
        keys[:, time] = times if grid.given else horizon
        if not grid.given and not times.max(initial=0) <= horizon:
            with np.errstate(all="ignore"):
                keys[:, time] *= np.exp2(np.ceil(np.log2(np.maximum(times / horizon - SAME_TIME, 1))))
        # Sorting by a hash is fast. Should two collide, their trajectories are only integrated in pieces.
        bits = keys.view(np.uint64)
        order = np.lexsort((times, (bits ^ (bits >> 29)) @ self._mixers))
        order = order[((times >= 0) & (times < NEVER))[order]]
        bits = bits[order]
        edges = np.ones(len(order) + 1, dtype=bool)
        edges[1:-1] = (bits[1:] != bits[:-1]).any(axis=1)
        edges = edges.nonzero()[0]
        inputs = keys[order[edges[:-1]]]
        return Runs(inputs, inputs[:, time], edges[:-1], edges[1:], times[order, None].astype(float)), order

    def paths(self, grid: Grid, runs: Runs, records: Literal["places", "states"] = "places") -> list[Path]:
        """The elements that each of ``runs`` takes."""
        paths = self._paths(grid, runs, Variant(grid.points, grid.given, grid.given, 0, records))
        failed = np.array([k for k, path in enumerate(paths) if not path.complete], dtype=int)
        if failed.size and self.system.has_roots and not grid.given:
            again = self._paths(grid, runs.chosen(failed), Variant(grid.points, False, True, 0, records))
            for k, path in zip(failed, again, strict=True):
                paths[k] = path if path.complete else paths[k]
        return paths

    def _retry(self, grid: Grid, runs: Runs, columns: tuple[int, ...], found: Array) -> None:
        """Fill in what the coupled method can do and the decoupled one could not: slopes, and roots at 0."""
        lacks_values, lacks_slopes = (
            np.isnan(found[:, 0]).all(axis=1),
            np.isnan(found[:, 1:]).all(axis=2).any(axis=1),
        )
        lacking = np.where(lacks_values, self.system.has_roots, lacks_slopes)
        if lacking.any():
            again = np.full_like(found, np.nan)
            chosen = runs.chosen(np.logical_or.reduceat(lacking, runs.first))
            self._integrate(grid, chosen, columns, again, coupled=True)
            np.copyto(found, again, where=np.isnan(found) & lacking[:, None, None])

    def _integrate(
        self, grid: Grid, runs: Runs, columns: tuple[int, ...], found: Array, coupled: bool
    ) -> None:
        """Write the samples of ``runs`` into ``found``, shaped (sample, 1 + column, response)."""
        count, width, responses = len(runs.inputs), len(columns), self.system.response_count
        most = max(LANES, _MOST_SEGMENTS // len(self._counted) // max(width, 1))
        if self._moves and count > most:
            for start in range(0, count, most):
                self._integrate(grid, runs.chosen(slice(start, start + most)), columns, found, coupled)
            return
        seeds = np.diag(self._seeds)[list(columns)]
        # A few trajectories leave lanes idle, so each direction then gets a lane of its own.
        apart = -(-count * width // LANES) * (_VALUE_WORK + 1) < -(-count // LANES) * (_VALUE_WORK + width)
        if width < 2 or not apart:
            variant, results = (
                Variant(grid.points, grid.given, coupled, width),
                found.reshape(len(found), -1 if len(found) else (1 + width) * responses),
            )
            self._run(variant, grid, runs, seeds[None], results)
        else:
            results = np.full((width, len(found), 2, responses), np.nan)
            variant = Variant(grid.points, grid.given, coupled, 1)
            self._run(variant, grid, runs, seeds[:, None], results.reshape(-1, 2 * responses))
            found[:, 0], found[:, 1:] = results[0, :, 0], results[:, :, 1].swapaxes(0, 1)

    def _paths(self, grid: Grid, runs: Runs, variant: Variant) -> list[Path]:
        """Run once to count the elements, and again to record them."""
        states, count = self.system.state_count, len(runs.inputs)
        kept = states * (variant.records == "states")
        seeds, results = np.empty((1, 0, self.system.input_count)), np.empty((0, self.system.response_count))
        summaries, record = np.empty((count, 2 + states)), np.empty((0, 3 + kept * (1 + grid.points)))
        self._run(variant, grid, runs, seeds, results, summaries, record, np.zeros((count, 1)))
        stops = np.cumsum(summaries[:, :1], axis=0)
        record = np.empty((int(summaries[:, 0].sum()), record.shape[1]))
        results = np.full((len(runs.times), results.shape[1]), -NEVER)
        self._run(variant, grid, runs, seeds, results, summaries, record, stops - summaries[:, :1])
        return [
            Path(
                grid.first_nodes.searchsorted(lines[:, 0], side="right") - 1,
                *lines[:, 1:3].T,
                lines[:, 3 : 3 + kept],
                lines[:, 3 + kept :].reshape(len(lines), kept, grid.points),
                summary[2:],
                summary[1] < self._spare_steps,
                results[stop - 1, 0] != -NEVER,
            )
            for lines, summary, stop in zip(
                np.split(record, stops[:-1, 0].astype(int)), summaries, runs.stop, strict=False
            )
        ]

    def _run(
        self, variant: Variant, grid: Grid, runs: Runs, seeds: Array, results: Array, *records: Array
    ) -> None:
        """Run each trajectory in a lane for each entry of ``seeds`` (lane, direction, input)."""
        count, copies, inputs = len(runs.inputs), len(seeds), self.system.input_count
        segments = self._segments(grid, runs, seeds)
        lanes = np.empty((count, copies, 5 + inputs * (1 + variant.directions)))
        lanes[..., 0] = np.arange(count * copies).reshape(count, copies) * segments.shape[-2] * self._moves
        lanes[..., 1], lanes[..., 2] = runs.first[:, None], runs.stop[:, None]
        lanes[..., 3], lanes[..., 4] = (
            runs.first[:, None] + len(runs.times) * np.arange(copies),
            runs.horizons[:, None],
        )
        lanes[..., 5 : 5 + inputs], lanes[..., 5 + inputs :] = runs.inputs[:, None], seeds.reshape(copies, -1)
        settings = np.concatenate([(grid.tolerance, grid.floor_share, self._spare_steps), grid.sizes])[None]
        tables = [lanes.reshape(-1, lanes.shape[-1]), segments.reshape(-1, segments.shape[-1]), grid.table]
        tables += [runs.times, settings, results, *(records or [_NOTHING] * 3)]
        program = self._program(variant)
        affordable = _MICROSECONDS_A_CALL / (self.cost(grid) * (1 + variant.directions))
        batch = LANES * max(int(affordable / LANES), 1 if isinstance(program, Native) else 32)
        for first in range(0, count * copies, batch):
            check_deadline()
            program(first, min(first + batch, count * copies), tables)

    def _segments(self, grid: Grid, runs: Runs, seeds: Array) -> Array:
        """The table of segments: one list for all lanes, or if moments move, one for each (run, copy)."""
        if not self._moves:
            known_grid, lines = self._fixed_segments
            if known_grid is not grid:
                lines = self._in_order(
                    grid, np.array([[moment.time for moment in self.system.schedule.moments]])
                )[0][0]
                self._fixed_segments = grid, lines
            return np.concatenate([lines, np.zeros((len(lines), seeds.shape[1]))], axis=1)
        times, slopes = self.system.moments(runs.inputs)
        slopes = np.where(times[..., None] >= 0, slopes, 0)
        lines, order = self._in_order(grid, np.where(times < NEVER, times.clip(min=0), NEVER))
        table = np.zeros((len(lines), len(seeds), lines.shape[1], lines.shape[2] + seeds.shape[1]))
        table[..., : lines.shape[2]] = lines[:, None]
        closing = np.take_along_axis(slopes, order[:, 1:, None], axis=1)
        table[:, :, int(self.system.settles) : -1, lines.shape[2] :] = np.einsum(
            "rmi,cdi->rcmd", closing, seeds
        )
        return table

    def _in_order(self, grid: Grid, times: Array) -> tuple[Array, Array]:
        """The segments (run, segment, entry) between moments at ``times``, and the moment that opens each."""
        order = np.argsort(times, axis=1, kind="stable")
        starts = np.take_along_axis(times, order, axis=1)
        ends = np.concatenate([starts[:, 1:], np.full((len(times), 1), np.inf)], axis=1)
        first_nodes = np.where(ends > starts, grid.first_nodes[order], 0)
        lines = np.concatenate(
            [ends[..., None], first_nodes[..., None], self._counted[order].cumsum(axis=1)], axis=2
        )
        if self.system.settles:
            settling = np.zeros_like(lines[:, :1])
            settling[..., 1], settling[..., 2 + SETTLING] = grid.first_nodes[-1], 1
            lines = np.concatenate([settling, lines], axis=1)
        return lines, order

    @property
    def _spare_steps(self) -> int:
        return _SPARE_STEPS + _SPARE_STEPS_A_SEGMENT * len(self._counted)

    def _program(self, variant: Variant) -> Native | Interpreted:
        if variant not in self._programs:
            # CasADi's symbols cannot be built in two threads at once.
            with self._building:
                self._programs[variant] = runnable(Integrator(self.system, variant).program)
        return self._programs[variant]
