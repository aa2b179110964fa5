"""The segments of one run as Pyomo expressions, for when the times of its moments are variables."""

import math
from typing import Any, NamedTuple

from pyomo.core import is_constant, value
from pyomo.core.expr import Expr_if

from tdopt.evaluators.ode.model.schedule import NEVER, SETTLING, Schedule
from tdopt.evaluators.ode.stepping.control import SAME_TIME, SETTLING_SPAN
from tdopt.symbolic.substitute import Substitution


class Time:
    """A time as a float or a Pyomo expression, with its present value and the bounds that it can reach.

    What would happen before 0 happens at 0.
    """

    def __init__(self, expression: Any) -> None:
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        now = float(value(expression))
        self.now = self.low = self.high = max(now, 0.0) if now < NEVER else NEVER
        self.is_fixed = is_constant(expression)
        self.expression: Any = self.now
        if not self.is_fixed:
            low, high = compute_bounds_on_expr(expression)
            self.low, self.high = max(low or 0.0, 0.0), math.inf if high is None else max(high, 0.0)
            may_be_negative = low is not None and low < 0
            self.expression = Expr_if(expression >= 0, expression, 0.0) if may_be_negative else expression

    def precedes(self, other: "Time", *, or_equals: bool) -> Any:
        """1 or 0: a float if the bounds decide it, and else an expression."""
        if self.high < other.low or (or_equals and self.high <= (1 + SAME_TIME) * other.low):
            return 1.0
        if self.low > other.high or (self.low == other.high and not or_equals):
            return 0.0
        mine, theirs = self.expression, other.expression
        return Expr_if(mine <= theirs if or_equals else mine < theirs, 1.0, 0.0)


class Segment(NamedTuple):
    """A segment's start, length and counters, as floats or expressions.

    ``moment`` is that which opens it at present. The segment in which a model settles has none.
    """

    begin: Any
    span: Any
    counts: list[Any]
    moment: int | None

    @property
    def is_empty(self) -> bool:
        """Whether it has no length, whatever the variables are."""
        return is_constant(self.span) and not self.span


class Timeline:
    """The ``moments`` of a schedule for these ``inputs``, which are floats or Pyomo expressions."""

    def __init__(self, schedule: Schedule, inputs: list[Any]) -> None:
        self._schedule = schedule
        self.moments = [Time(time) for time in schedule.times(Substitution, inputs)]

    def segments(self, horizon: Time) -> list[Segment]:
        """The segments that may begin by the ``horizon``, in order. Those that do not have no length."""
        schedule, moments = self._schedule, self.moments
        reached = [k for k, moment in enumerate(moments) if moment.low <= (1 + SAME_TIME) * horizon.high]
        reached.sort(key=lambda k: (moments[k].now, k))
        begins: list[Any] = []
        counts: list[list[Any]] = [[0.0] * len(schedule.counters)]
        for candidates in self._places(reached):
            begins.append(0.0)
            counts.append(counts[-1].copy())
            for k, takes_place in candidates:
                passed = moments[k].precedes(horizon, or_equals=True)
                begins[-1] += takes_place * _choose(passed, moments[k].expression, horizon.expression)
                for counter in schedule.moments[k].counters:
                    counts[-1][counter] = counts[-1][counter] + takes_place * passed
        spans = map(_gap, begins, [*begins[1:], horizon.expression])
        segments = list(map(Segment, begins, spans, counts[1:], reached))
        if schedule.equations.steady_state is None:
            return segments
        counts[0][SETTLING] = 1.0
        return [Segment(0.0, SETTLING_SPAN * schedule.equations.horizon, counts[0], None), *segments]

    def _places(self, reached: list[int]) -> list[list[tuple[int, Any]]]:
        """For each place in the order, the moments that may take it, each with 1 if it does, or 0.

        A moment's place is the number of those that precede it, and the bounds may leave some of them open.
        """
        moments = self.moments
        if all(moments[k].is_fixed for k in reached):
            return [[(k, 1.0)] for k in reached]
        places: list[list[tuple[int, Any]]] = [[] for _ in reached]
        for k in reached:
            earlier = [moments[j].precedes(moments[k], or_equals=j < k) for j in reached if j != k]
            surely = int(sum(entry for entry in earlier if isinstance(entry, float)))
            perhaps = [entry for entry in earlier if not isinstance(entry, float)]
            for more in range(len(perhaps) + 1):
                takes_place = Expr_if(abs(sum(perhaps) - more) <= 0.5, 1.0, 0.0) if perhaps else 1.0
                places[surely + more].append((k, takes_place))
        return places


def _choose(truth: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(truth, float):
        return then if truth else otherwise
    return Expr_if(truth.args[0], then, otherwise)


def _gap(begin: Any, end: Any) -> Any:
    return max(end - begin, 0.0) if is_constant(begin) and is_constant(end) else end - begin
