"""The collocation equations of a run, written on a Pyomo block with pyomo.dae."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, is_constant, value
from pyomo.core.expr import Expr_if, identify_variables

from tdopt.evaluators.ode.collocation import discretise, tableau
from tdopt.evaluators.ode.mesh import Grid, covering
from tdopt.evaluators.ode.schedule import NEVER, SETTLING, Place
from tdopt.evaluators.ode.stepping.control import SAME_TIME, SETTLING_SPAN
from tdopt.evaluators.ode.trajectories import Path, Runs, Trajectories
from tdopt.numerics.arrays import Array
from tdopt.symbolic.casadi_ops import is_whole
from tdopt.symbolic.substitute import Substitution

_INSIDE = 1e-9


class _Time:
    """A time as a float or a Pyomo expression, with its present value and the bounds that it can reach."""

    def __init__(self, expression: Any) -> None:
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        self.now = self.low = self.high = float(value(expression))
        self.is_fixed = is_constant(expression)
        self.expression = self.now if self.is_fixed else expression
        if not self.is_fixed:
            low, high = compute_bounds_on_expr(expression)
            self.low, self.high = -math.inf if low is None else low, math.inf if high is None else high

    def precedes(self, other: "_Time", *, or_equals: bool) -> Any:
        """1 or 0: a float if the bounds decide it, and else an expression."""
        if (or_equals and self.high <= (1 + SAME_TIME) * other.low) or self.high < other.low:
            return 1.0
        if self.low > other.high or (self.low == other.high and not or_equals):
            return 0.0
        mine, theirs = self.expression, other.expression
        return Expr_if(mine <= theirs if or_equals else mine < theirs, 1.0, 0.0)


class _Segment(NamedTuple):
    """A segment's start, length and counters as floats or expressions, and the moment that now opens it."""

    begin: Any
    span: Any
    counts: list[Any]
    moment: int


class _Element(NamedTuple):
    """An element from ``start`` to ``end`` in its segment, with its present first states and stages."""

    segment: _Segment
    start: float
    end: float
    states: Array
    stages: Array


class Builder:
    """The samples of one run as Pyomo expressions. ``scopes`` hold the inputs of each.

    If all times are numbers, the block holds the evaluator's own elements, and each sample is read from the
    polynomial that it lies in. If a time is a variable, the block serves one sample and ends at it, and its
    elements stretch with their segments.
    """

    def __init__(self, trajectories: Trajectories, grid: Grid, scopes: Sequence[Mapping[str, Any]]) -> None:
        self._trajectories, self._grid = trajectories, grid
        self._schedule = schedule = trajectories.system.schedule
        self._equations = equations = schedule.equations
        self._inputs = [scopes[0][name] for name in equations.inputs]
        self._samples = [_Time(scope[equations.time]) for scope in scopes]
        self._moments = [_not_before_zero(time) for time in schedule.times(Substitution, self._inputs)]
        self._is_fixed = not grid.given and all(time.is_fixed for time in self._samples + self._moments)
        others = [name for name in equations.inputs if name != equations.time]
        same = all(_is_same(scope[name], scopes[0][name]) for scope in scopes for name in others)
        #: Whether one block can serve all the samples.
        self.shares_trajectory = self._is_fixed and same

    def write(self, block: Any) -> list[dict[str, Any]]:
        """Put the states, solved, and their equations on ``block``. Returns each sample's responses."""
        row = np.array([[value(entry) for entry in self._inputs]], dtype=float)
        row[0, self._trajectories.system.time] = max(sample.now for sample in self._samples)
        runs, grid = self._trajectories.gather(self._grid, row)[0], self._grid
        if self._is_fixed:
            segments = self._segments(_Time(runs.horizons[0]))
        else:
            runs, segments = runs._replace(horizons=runs.times[:, 0]), self._segments(self._samples[0])
            grid = grid if grid.given else self._for_any_length(grid)
        (path,) = self._trajectories.paths(grid, runs, "states")
        elements = self._elements(segments, grid, path)
        units = self._units(runs, path)

        discretise(block, self._equations.states, len(elements), grid.points)
        positions = list(block.position)
        self._state = block.state
        self._scaled = [[unit * block.state[name, at] for name, unit in units.items()] for at in positions]
        block.initial = Constraint(self._equations.states)
        block.rate = Constraint(self._equations.states, positions[1:])
        starts = self._write_elements(block, elements, units)
        return [self._read(sample, elements, starts) for sample in self._samples]

    def _segments(self, horizon: _Time) -> list[_Segment]:
        """The segments that may begin by the ``horizon``, in order.

        Where the bounds leave the order of two moments open, a segment's start is whichever has its rank.
        """
        schedule = self._schedule
        reached = [
            k for k, moment in enumerate(self._moments) if moment.low <= (1 + SAME_TIME) * horizon.high
        ]
        reached.sort(key=lambda k: (self._moments[k].now, k))
        ranks = self._ranks(reached)
        counts = [0.0] * len(schedule.counters)
        begins, all_counts = [], []
        for place in range(len(reached)):
            begin: Any = 0.0
            counts = counts.copy()
            for k, has_place in ranks[place]:
                passed = self._moments[k].precedes(horizon, or_equals=True)
                begin += has_place * _choose(passed, self._moments[k].expression, horizon.expression)
                for counter in schedule.moments[k].counters:
                    counts[counter] = counts[counter] + has_place * passed
            begins.append(begin)
            all_counts.append(counts)
        spans = [
            _gap(begin, end) for begin, end in zip(begins, [*begins[1:], horizon.expression], strict=True)
        ]
        segments = list(map(_Segment, begins, spans, all_counts, reached))
        if self._equations.steady_state is None:
            return segments
        settling = [float(counter == SETTLING) for counter in range(len(counts))]
        return [
            _Segment(0.0, SETTLING_SPAN * self._equations.horizon, settling, len(self._moments)),
            *segments,
        ]

    def _ranks(self, reached: list[int]) -> list[list[tuple[int, Any]]]:
        """For each place in the order, the moments that may take it, each with 1 if it does, or 0."""
        if all(self._moments[k].is_fixed for k in reached):
            return [[(k, 1.0)] for k in reached]
        places: list[list[tuple[int, Any]]] = [[] for _ in reached]
        for k in reached:
            earlier = [
                self._moments[j].precedes(self._moments[k], or_equals=j < k) for j in reached if j != k
            ]
            open_ones = [entry for entry in earlier if not isinstance(entry, float)]
            surely = int(sum(entry for entry in earlier if isinstance(entry, float)))
            for more in range(len(open_ones) + 1):
                places[surely + more].append(
                    (k, Expr_if(abs(sum(open_ones) - more) <= 0.5, 1.0, 0.0) if open_ones else 1.0)
                )
        return places

    def _for_any_length(self, grid: Grid) -> Grid:
        """``grid`` with no element longer, for its distance from the segment's start, than an earlier one.

        What needed short elements at some share of the segment lies at a later share if that ends sooner.
        """
        nodes = list(grid.nodes)
        for k, each in enumerate(nodes[: len(self._moments)]):
            shares = np.minimum.accumulate(np.diff(each) / each[1:])
            nodes[k] = covering(
                each,
                each[:-1],
                each[1:],
                np.maximum(shares * each[1:], 0.1 * each[1:] * (shares < 0.1)).clip(max=np.diff(each)),
            )
        return replace(grid, nodes=tuple(nodes))

    def _elements(self, segments: list[_Segment], grid: Grid, path: Path) -> list[_Element]:
        """The elements that ``path`` took. Where it took none, or one of no length, those of the mesh."""
        taken = np.split(np.arange(len(path.starts)), np.flatnonzero(path.starts == 0)[1:])
        elements: list[_Element] = []
        latest = np.nan_to_num(
            [value(x, exception=False) or 0.0 for x in self._initial()], posinf=0, neginf=0
        )
        for index, segment in enumerate(segments):
            own = taken[index] if index < len(taken) else taken[0][:0]
            position = 0.0
            for k in own if value(segment.span) > 0 else ():
                stages, position = path.states[k, :, None] + path.increments[k], path.ends[k]
                elements.append(_Element(segment, path.starts[k], position, path.states[k], stages))
                latest = stages[:, -1]
            is_settled = segment.moment == len(self._moments) and index + 1 < len(taken)
            if not (is_settled or (self._is_fixed and path.complete and position > 0)):
                latest = path.states[own[0]] if len(own) and not position else latest
                nodes = (
                    np.array([0.0, 1.0])
                    if is_constant(segment.span) and not segment.span
                    else grid.nodes[segment.moment]
                )
                nodes = [position, *nodes[nodes > position].tolist()]
                stages = latest[:, None].repeat(grid.points, axis=1)
                elements += [_Element(segment, *pair, latest, stages) for pair in pairwise(nodes)]
            if self._is_fixed and path.complete and index + 1 == len(taken):
                break
        return elements

    def _units(self, runs: Runs, path: Path) -> dict[str, float]:
        """Each state's largest size. One that is 0 now needs a unit too: try the tops of what varies."""
        sizes = path.peaks
        if not sizes.all():
            tops = [high for _, high in self._equations.ranges.values()]
            far = np.where([is_constant(entry) for entry in self._inputs], runs.inputs[0], tops)
            for other in self._trajectories.paths(
                self._grid, self._trajectories.gather(self._grid, far[None])[0]
            ):
                sizes = np.fmax(sizes, other.peaks)
        sizes = np.where(np.isfinite(sizes), sizes, 0)
        return dict(
            zip(self._equations.states, np.where(sizes > 0, sizes, sizes.max() or 1.0).tolist(), strict=True)
        )

    def _write_elements(
        self, block: Any, elements: list[_Element], units: dict[str, float]
    ) -> list[list[Any]]:
        """Write the equations, and return the states with which each element starts.

        pyomo.dae starts an element from the end of the one before. Where the states jump in between, by Δ,
        its derivatives are too large by Δ times the sums of the tableau's rows.
        """
        schedule, scheme, positions = self._schedule, tableau(self._grid.points), list(block.position)
        for (name, unit), initial in zip(units.items(), self._initial(), strict=True):
            state = block.state[name, positions[0]]
            block.initial[name] = state == initial / unit
            state.value = (
                float(np.nan_to_num(value(initial, exception=False) or 0.0, posinf=0, neginf=0)) / unit
            )
            # Radau collocation has no equation at time 0.
            block.derivative[name, positions[0]].fix(0.0)
        counts, starts = [0.0] * len(schedule.counters), []
        for index, (segment, start, end, _, stages) in enumerate(elements):
            first = index * scheme.count
            before = after = self._scaled[first]
            if start == 0:
                place = Place(self._inputs, segment.counts, before, segment.begin)
                after, counts = schedule.jumped(self._translate, place, counts), segment.counts
            starts.append(after)
            previous = np.array([block.state[name, positions[first]].value for name in units])
            stages = stages / np.array(list(units.values()))[:, None]
            derivatives = (stages - previous[:, None]) @ scheme.matrix.T
            for k, point in enumerate(scheme.points.tolist()):
                at, share = positions[first + k + 1], start + point * (end - start)
                times = (
                    segment.begin + x * segment.span for x in (share, min(max(share, _INSIDE), 1 - _INSIDE))
                )
                place = Place(self._inputs, counts, self._scaled[first + k + 1], *times)
                is_empty = is_constant(segment.span) and not segment.span
                rates = [0.0] * len(units) if is_empty else schedule.rates(self._translate, place)
                for j, (name, unit) in enumerate(units.items()):
                    change = float(end - start) / unit * segment.span * rates[j]
                    if after[j] is not before[j]:
                        change = change + float(scheme.matrix[k].sum()) / unit * (after[j] - before[j])
                    block.rate[name, at] = block.derivative[name, at] == change
                    block.state[name, at].value = float(stages[j, k])
                    block.derivative[name, at].value = float(derivatives[j, k])
        return starts

    def _read(self, sample: _Time, elements: list[_Element], starts: list[list[Any]]) -> dict[str, Any]:
        index, states, scheme = len(elements) - 1, self._scaled[-1], tableau(self._grid.points)
        if self._is_fixed:
            index, position = _locate(sample.now, elements, len(self._moments))
            stages = self._scaled[index * scheme.count + 1 : (index + 1) * scheme.count + 1]
            weights = scheme.weights(position)
            terms = [(1 - sum(weights), starts[index]), *zip(weights, stages, strict=True)]
            states = [sum(w * each[j] for w, each in terms if abs(w) > 1e-15) for j in range(len(states))]
        place = Place(self._inputs, elements[index].segment.counts, states, sample.expression)
        return dict(
            zip(self._equations.responses, self._schedule.responses(self._translate, place), strict=True)
        )

    def _initial(self) -> list[Any]:
        return self._schedule.initial(Substitution, self._inputs)

    def _translate(self, leaves: list[tuple[Any, Any]]) -> Substitution:
        return Substitution(leaves, self._power)

    def _power(self, base: Any, exponent: Any) -> Any:
        if is_whole(exponent) or not any(
            v.parent_component() is self._state for v in identify_variables(base)
        ):
            return base**exponent
        # Pyomo has no sign function. The offset keeps the product defined at zero.
        return base * (abs(base) + 1e-100) ** (exponent - 1)


def _locate(time: float, elements: list[_Element], settling: int) -> tuple[int, float]:
    """The last element that begins by ``time``, and the position in it."""
    for index in reversed(range(len(elements))):
        segment, start, end, *_ = elements[index]
        if segment.moment != settling and segment.begin <= (1 + SAME_TIME) * time:
            share = min(max((time - segment.begin) / segment.span, 0.0), 1.0) if segment.span else 1.0
            if share >= start:
                return index, float((share - start) / (end - start))
    raise AssertionError("The first segment begins at 0.")


def _not_before_zero(expression: Any) -> _Time:
    if is_constant(expression):
        return _Time(max(expression, 0.0) if expression < NEVER else NEVER)
    time = _Time(expression)
    if time.low < 0:
        time.expression = Expr_if(expression >= 0, expression, 0.0)
        time.now, time.low, time.high = (max(each, 0.0) for each in (time.now, time.low, time.high))
    return time


def _choose(truth: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(truth, float):
        return then if truth else otherwise
    return Expr_if(truth.args[0], then, otherwise)


def _gap(begin: Any, end: Any) -> Any:
    return max(end - begin, 0.0) if is_constant(begin) and is_constant(end) else end - begin


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (is_constant(first) and is_constant(second) and first == second)
