"""The collocation equations of a run, written on a Pyomo block with pyomo.dae."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, is_constant, value
from pyomo.core.expr import identify_variables

from tdopt.evaluators.ode.collocation import discretise, tableau
from tdopt.evaluators.ode.mesh import Grid
from tdopt.evaluators.ode.model.schedule import INSIDE, Place
from tdopt.evaluators.ode.stepping.control import SAME_TIME
from tdopt.evaluators.ode.timeline import Segment, Time, Timeline
from tdopt.evaluators.ode.trajectories import Path, Trajectories
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.symbolic.casadi_ops import is_whole
from tdopt.symbolic.substitute import Substitution


class _Element(NamedTuple):
    """An element from ``start`` to ``end`` in its segment, and its present ``stages`` (state, point)."""

    segment: Segment
    start: float
    end: float
    stages: Array


class Builder:
    """The samples of one run as Pyomo expressions. ``scopes`` hold the inputs of each.

    If all times are numbers, the block holds the evaluator's own elements, and each sample is read from the
    polynomial that it lies in. If a time is a variable, the block serves one sample and ends at it, and its
    elements stretch with their segments.
    """

    def __init__(self, trajectories: Trajectories, scopes: Sequence[Mapping[str, Any]]) -> None:
        self._trajectories, self._scheme = trajectories, tableau(trajectories.grid.points)
        self._schedule = schedule = trajectories.system.schedule
        self._equations = equations = schedule.equations
        self._inputs = [scopes[0][name] for name in equations.inputs]
        self._samples = [Time(scope[equations.time]) for scope in scopes]
        self._timeline = Timeline(schedule, self._inputs)
        times = self._samples + self._timeline.moments
        self._is_fixed = not trajectories.grid.given and all(time.is_fixed for time in times)
        others = [name for name in equations.inputs if name != equations.time]
        same = all(_is_same(scope[name], scopes[0][name]) for scope in scopes for name in others)
        #: Whether one block can serve all the samples.
        self.shares_trajectory = self._is_fixed and same

    def write(self, block: Any) -> list[dict[str, Any]]:
        """Put the states, solved, and their equations on ``block``. Returns each sample's responses."""
        trajectories, time = self._trajectories, self._trajectories.system.time
        row = np.array([value(entry) for entry in self._inputs], dtype=float)
        row[time] = max(sample.now for sample in self._samples)
        run = trajectories.gather(row[None])[0]
        if self._is_fixed:
            segments = self._timeline.segments(Time(run.inputs[0, time]))
        else:
            segments, run = self._timeline.segments(self._samples[0]), run._replace(inputs=row[None])
            trajectories = trajectories.on(trajectories.grid.for_any_length(len(self._timeline.moments)))
        (path,) = trajectories.paths(run, "states")
        initial = self._schedule.initial(Substitution, self._inputs)
        first = np.nan_to_num([value(x, exception=False) or 0.0 for x in initial], posinf=0, neginf=0)
        elements = self._elements(segments, trajectories.grid, path, first)

        self._declare(block, len(elements), self._units_for(row, path))
        self._write_start(initial, first)
        starts = self._write_elements(elements)
        return [self._read(sample, elements, starts) for sample in self._samples]

    def _elements(self, segments: list[Segment], grid: Grid, path: Path, latest: Array) -> list[_Element]:
        """The elements that ``path`` took. Where it took none, those of the mesh, with the states at rest."""
        taken = np.split(np.arange(len(path.starts)), np.flatnonzero(path.starts == 0)[1:])
        # A path ends at its last sample.
        ends_early = self._is_fixed and path.complete
        elements = []
        for index, segment in enumerate(segments[: len(taken)] if ends_early else segments):
            position = 0.0
            for k in taken[index] if index < len(taken) else ():
                stages = path.states[k, :, None] + path.increments[k]
                latest = stages[:, -1]
                if value(segment.span) > 0:
                    position = float(path.ends[k])
                    elements.append(_Element(segment, float(path.starts[k]), position, stages))
            if position and (ends_early or segment.moment is None):
                continue
            nodes = (
                np.ones(1)
                if segment.is_empty
                else grid.nodes[-1 if segment.moment is None else segment.moment]
            )
            stages = latest[:, None].repeat(grid.points, axis=1)
            for start, end in pairwise([position, *nodes[nodes > position].tolist()]):
                elements.append(_Element(segment, start, end, stages))
        return elements

    def _units_for(self, row: Array, path: Path) -> Array:
        """Each state's largest size. One that is 0 now needs a unit too: try the tops of what varies."""
        sizes, trajectories = path.peaks, self._trajectories
        if not sizes.all():
            tops = [high for _, high in self._equations.ranges.values()]
            far = np.where([is_constant(entry) for entry in self._inputs], row, tops)
            sizes = np.fmax(sizes, trajectories.paths(trajectories.gather(far[None])[0])[0].peaks)
        sizes = np.where(np.isfinite(sizes), sizes, 0)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _declare(self, block: Any, elements: int, units: Array) -> None:
        """The block's variables count each state in its entry of ``units``."""
        names = self._equations.states
        discretise(block, names, elements, self._scheme.count)
        self._block, self._positions = block, list(block.position)
        self._units = dict(zip(names, units.tolist(), strict=True))
        self._states = [[u * block.state[n, at] for n, u in self._units.items()] for at in self._positions]
        block.initial, block.rate = Constraint(names), Constraint(names, self._positions[1:])

    def _write_start(self, initial: list[Any], present: Array) -> None:
        block, at = self._block, self._positions[0]
        for (name, unit), expression, number in zip(
            self._units.items(), initial, present.tolist(), strict=True
        ):
            block.initial[name] = block.state[name, at] == expression / unit
            block.state[name, at].value = number / unit
            # Radau collocation has no equation at time 0.
            block.derivative[name, at].fix(0.0)

    def _write_elements(self, elements: list[_Element]) -> list[list[Any]]:
        """Write the equations, and return the states with which each element starts."""
        counts, starts = [0.0] * len(self._schedule.counters), []
        for index, element in enumerate(elements):
            check_deadline()
            states, segment = self._states[index * self._scheme.count], element.segment
            if element.start == 0:
                place = Place(self._inputs, segment.counts, states, segment.begin)
                states, counts = self._schedule.jumped(self._translate, place, counts), segment.counts
            starts.append(states)
            self._write_element(element, index * self._scheme.count, states)
        return starts

    def _write_element(self, element: _Element, first: int, start: list[Any]) -> None:
        """Write the equations of the element that begins at position number ``first``.

        pyomo.dae starts an element from the end of the one before. Where the states jump in between, by Δ,
        its derivatives are larger by Δ times the sums of the tableau's rows.
        """
        block, scheme, segment, step = self._block, self._scheme, element.segment, element.end - element.start
        before = [block.state[name, self._positions[first]].value for name in self._units]
        stages = element.stages / np.array(list(self._units.values()))[:, None]
        derivatives = (stages - np.array(before)[:, None]) @ scheme.matrix.T
        for k, point in enumerate(scheme.points.tolist()):
            at, share = self._positions[first + k + 1], element.start + point * step
            times = (segment.begin + x * segment.span for x in (share, min(max(share, INSIDE), 1 - INSIDE)))
            place = Place(self._inputs, segment.counts, self._states[first + k + 1], *times)
            rates = [0.0] * len(start) if segment.is_empty else self._schedule.rates(self._translate, place)
            for j, (name, unit) in enumerate(self._units.items()):
                change = step / unit * segment.span * rates[j]
                if start[j] is not self._states[first][j]:
                    change = change + float(scheme.matrix[k].sum()) / unit * (
                        start[j] - self._states[first][j]
                    )
                block.rate[name, at] = block.derivative[name, at] == change
                block.state[name, at].value = float(stages[j, k])
                block.derivative[name, at].value = float(derivatives[j, k])

    def _read(self, sample: Time, elements: list[_Element], starts: list[list[Any]]) -> dict[str, Any]:
        index, states, points = len(elements) - 1, self._states[-1], self._scheme.count
        if self._is_fixed:
            index, position = _locate(sample.now, elements)
            weights = self._scheme.weights(position)
            stages = self._states[index * points + 1 : (index + 1) * points + 1]
            terms = [(1 - sum(weights), starts[index]), *zip(weights, stages, strict=True)]
            states = [sum(w * each[j] for w, each in terms if abs(w) > 1e-15) for j in range(len(states))]
        place = Place(self._inputs, elements[index].segment.counts, states, sample.expression)
        responses = self._schedule.responses(self._translate, place)
        return dict(zip(self._equations.responses, responses, strict=True))

    def _translate(self, leaves: list[tuple[Any, Any]]) -> Substitution:
        return Substitution(leaves, self._power)

    def _power(self, base: Any, exponent: Any) -> Any:
        """A fractional power of the states is continued to a negative base, as in the evaluator."""
        states = self._block.state
        if is_whole(exponent) or not any(v.parent_component() is states for v in identify_variables(base)):
            return base**exponent
        # Pyomo has no sign function. The offset keeps the product defined at zero.
        return base * (abs(base) + 1e-100) ** (exponent - 1)


def _locate(time: float, elements: list[_Element]) -> tuple[int, float]:
    """The last element that begins by ``time``, and the position in it."""
    for index in reversed(range(len(elements))):
        segment, start, end, _ = elements[index]
        if segment.moment is not None and segment.begin <= (1 + SAME_TIME) * time:
            share = min(max((time - segment.begin) / segment.span, 0.0), 1.0) if segment.span else 1.0
            if share >= start:
                return index, (share - start) / (end - start)
    raise AssertionError("The first segment begins at 0.")


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (is_constant(first) and is_constant(second) and first == second)
