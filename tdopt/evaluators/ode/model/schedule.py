"""The moments that cut a run into segments, and the formulas that hold within a segment.

A moment is a dose's start or end, an event, a switch, a jump in a rate, or a place where a rate is steep.
*Counters* say how many moments of each kind have passed. In terms of the counters, one set of formulas serves
all segments, in whatever order the factors and parameters put the moments.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyomo.core.expr import Expr_if, InequalityExpression

from tdopt.evaluators.ode.model.dependence import STATES, TIME, Dependence
from tdopt.evaluators.ode.model.equations import Equations
from tdopt.evaluators.ode.model.features import is_root, is_step, jump_times, makes_a_jump, steep_times
from tdopt.formulas.rules import symbols
from tdopt.numerics.deadline import check_deadline
from tdopt.problem.models.doses import MOST_DOSES
from tdopt.symbolic.translate import Translator

#: Room for the start and the end of every dose, and as many other moments again.
MOST_MOMENTS = 4 * MOST_DOSES
#: The time of what never happens.
NEVER = 1e30
#: Conditions are tested at least this share of a segment away from its ends, where they are in doubt.
INSIDE = 1e-9
#: The counter that is 1 while a model comes to its steady state, and 0 in the run.
SETTLING = 0

#: Makes a translator into some algebra, from pairs of a variable and its image.
Translate = Callable[[list[tuple[Any, Any]]], Translator]


class Moment(NamedTuple):
    """A time, as a float or a formula of the inputs, and the counters that go up by 1 at it."""

    time: Any
    counters: tuple[int, ...]


class Place(NamedTuple):
    """The images in some algebra of what formulas depend on.

    ``inside`` is the time again, but kept ``INSIDE`` its segment.
    """

    inputs: Sequence[Any]
    counts: Sequence[Any]
    states: Sequence[Any]
    time: Any
    inside: Any = None


class Schedule:
    """The ``moments`` of a model. The first is the start, and ties take effect in the order of the list.

    Without ``steep``, smooth features of the rates get no moments: a given mesh must stay as it is.
    """

    def __init__(self, equations: Equations, steep: bool) -> None:
        self.equations, self._dependence = equations, Dependence(equations)
        self.moments = [Moment(0.0, ())]
        self.counters: list[Any] = []
        self._counter([])
        #: How often a counter has gone up between two segments.
        self._pulse = symbols(["pulse"])["pulse"]
        self._rates = list(equations.rates)
        self._jumps: list[tuple[int, dict[str, Any]]] = []
        self._truths: list[tuple[Any, Any]] = []
        self._scanned: list[Any] = []

        self._switched = {name: self._switch(name, times) for name, times in equations.switches.items()}
        self._add_events()
        self._add_doses()
        self._add_conditions()
        if steep:
            self._counter(list(steep_times(equations, self._dependence)), counts=False)
        self._tidy()
        #: Whether a rate holds a root of the states, whose slope is infinite at zero.
        self.has_roots = any(is_root(equations, self._dependence, part) for part in self._dependence.parts)

    @property
    def moves(self) -> bool:
        """Whether some moment depends on the inputs."""
        return not all(isinstance(moment.time, float) for moment in self.moments)

    @property
    def has_jumps(self) -> bool:
        return bool(self._jumps)

    def times(self, translate: Translate, inputs: Sequence[Any]) -> list[Any]:
        """The times of the moments."""
        return list(map(translate(self._settings(inputs)), (moment.time for moment in self.moments)))

    def initial(self, translate: Translate, inputs: Sequence[Any]) -> list[Any]:
        """The states before anything has happened."""
        counts = [float(self.equations.steady_state is not None)] + [0.0] * (len(self.counters) - 1)
        leaves = self._leaves(translate, Place(inputs, counts, (), 0.0))
        return list(map(translate(leaves), self.equations.initial))

    def rates(self, translate: Translate, place: Place) -> list[Any]:
        """The rates within a segment, infusions included."""
        leaves = self._leaves(translate, place)
        running = translate(leaves)
        if self._truths:
            plain = translate(leaves)
            for condition, truth in self._truths:
                running.bind(condition, plain(truth))
        if self._scanned:
            inside = translate(self._leaves(translate, place._replace(time=place.inside)))
            for step in self._scanned:
                running.bind(step, inside(step))
        return list(map(running, self._rates))

    def jumped(self, translate: Translate, place: Place, earlier_counts: Sequence[Any]) -> list[Any]:
        """The states after the events and doses that take the counters from ``earlier_counts`` to theirs."""
        names = self.equations.states
        states = dict(zip(names, place.states, strict=True))
        settings = self._leaves(translate, place._replace(states=()))
        for counter, assignments in self._jumps:
            pulse = place.counts[counter] - earlier_counts[counter]
            if not isinstance(pulse, float) or pulse:
                present = [(self.equations.variables[name], states[name]) for name in names]
                image = translate([*settings, *present, (self._pulse, pulse)])
                states |= {name: image(value) for name, value in assignments.items()}
        return list(states.values())

    def responses(self, translate: Translate, place: Place) -> list[Any]:
        """What is measured."""
        return list(map(translate(self._leaves(translate, place)), self.equations.responses.values()))

    def _settings(self, inputs: Sequence[Any]) -> list[tuple[Any, Any]]:
        images = dict(zip(self.equations.inputs, inputs, strict=True)) | self.equations.constants
        return [(self.equations.variables[name], image) for name, image in images.items()]

    def _leaves(self, translate: Translate, place: Place) -> list[tuple[Any, Any]]:
        """The image of every variable. Of two pairs for one variable, a translator takes the later."""
        equations, variables = self.equations, self.equations.variables
        leaves = [*self._settings(place.inputs), (variables[equations.time], place.time)]
        leaves += zip(self.counters, place.counts, strict=True)
        if self._switched:
            image = translate(leaves)
            leaves += [(variables[name], image(value)) for name, value in self._switched.items()]
        if equations.steady_state is not None:
            image = translate(leaves)
            for name, value in {**equations.steady_state, equations.time: 0.0}.items():
                leaves.append((variables[name], image(self._after(SETTLING, value, variables[name]))))
        return leaves + [
            (variables[name], x) for name, x in zip(equations.states, place.states, strict=False)
        ]

    def _counter(self, times: Sequence[Any], *, counts: bool = True) -> int:
        """Add moments at ``times``, and return the number of a new counter for them."""
        counter = len(self.counters)
        self.counters += symbols(["count"] * counts).values()
        self.moments += [Moment(self._dependence.plain(time), (counter,) * counts) for time in times]
        return counter

    def _after(self, counter: int, then: Any, before: Any, count: int = 1) -> Any:
        return Expr_if(self.counters[counter] >= count - 0.5, then, before)

    def _switch(self, name: str, times: Sequence[float]) -> Any:
        counter, value = self._counter(times), self.equations.variables[f"{name}_1"]
        for count in range(1, len(times) + 1):
            value = self._after(counter, self.equations.variables[f"{name}_{count + 1}"], value, count)
        return value

    def _add_events(self) -> None:
        for time, assignments in self.equations.events:
            time, variables = self._dependence.plain(time), self.equations.variables
            if not self.equations.extremes(time)[0] >= 0:
                time = NEVER if isinstance(time, float) else Expr_if(time >= 0, time, NEVER)
            values = {n: Expr_if(self._pulse >= 0.5, new, variables[n]) for n, new in assignments.items()}
            self._jumps.append((self._counter([time]), values))

    def _add_doses(self) -> None:
        equations = self.equations
        for index, (state, amount, duration, times) in enumerate(equations.doses):
            duration = self._dependence.plain(duration)
            shortest, longest = equations.extremes(duration)
            for key, least in (
                ("time", equations.extremes(times[0])[0]),
                ("duration", shortest),
                ("every", equations.extremes(times[-1] - times[0])[0] / max(len(times) - 1, 1)),
            ):
                if not least >= 0:
                    message = f"has a dose whose '{key}' can be {least:g}. It must not be negative."
                    raise equations.error(message, "doses", index, key)
            started = self._counter(times)
            if shortest == 0:
                at_once = Expr_if(duration <= 0, amount, 0.0) if longest else amount
                added = Expr_if(self._pulse >= 0.5, self._pulse * at_once, 0.0)
                self._jumps.append((started, {state: equations.variables[state] + added}))
            if longest:
                ended = self._counter([time + duration for time in times])
                running = self.counters[started] - self.counters[ended]
                rate = amount / duration if shortest else Expr_if(duration <= 0, 0.0, amount / duration)
                which = equations.states.index(state)
                self._rates[which] = self._rates[which] + running * rate

    def _add_conditions(self) -> None:
        dependence = self._dependence
        for step in dependence.parts:
            if not is_step(step) or not dependence.kind(step) & (TIME | STATES):
                continue
            check_deadline()
            line = dependence.difference(*step.args) if isinstance(step, InequalityExpression) else None
            if line and len(line) == 2:
                self._add_threshold(step, *line)
            elif dependence.kind(step) == TIME:
                self._counter(jump_times(self.equations, step), counts=False)
                self._scanned.append(step)
            elif makes_a_jump(self.equations, step):
                state = dependence.state[id(step)]
                message = _unknown_time(state, step, bool(dependence.kind(step) & STATES))
                raise self.equations.error(message, "states", state, "rate")

    def _add_threshold(self, condition: Any, offset: Any, slope: Any) -> None:
        """Let a counter decide ``condition``, which says that ``offset + slope*time`` is below 0."""
        direct = Expr_if(condition, 1.0, 0.0)
        if isinstance(slope, float):
            passed = self.counters[self._counter([-offset / slope])]
            truth = 1 - passed if slope > 0 else passed
        else:
            passed = self.counters[self._counter([Expr_if(abs(slope) <= 0, NEVER, -offset / slope)])]
            truth = Expr_if(slope > 0, 1 - passed, Expr_if(slope < 0, passed, direct))
        if self.equations.steady_state is not None:
            truth = self._after(SETTLING, direct, truth)
        self._truths.append((condition, truth >= 0.5))

    def _tidy(self) -> None:
        """Drop the moments that do nothing, and merge those at the same fixed time.

        Fixed moments come first, so that a moving one that ties with them has its slope from the right.
        """
        fixed: dict[float, tuple[int, ...]] = {}
        moving: list[Moment] = []
        keeps_order = any(
            not isinstance(self._dependence.plain(e.time), float) for e in self.equations.events
        )
        for time, counters in self.moments:
            if not counters and fixed:
                earliest, latest = (time, time) if isinstance(time, float) else self.equations.extremes(time)
                if not (latest > 0 and earliest < self.equations.horizon):
                    continue
            if isinstance(time, float) and not (keeps_order and moving):
                time = max(time, 0.0) if time < NEVER else NEVER
                fixed[time] = fixed.get(time, ()) + counters
            else:
                moving.append(Moment(time, counters))
        self.moments = [Moment(*entry) for entry in sorted(fixed.items())] + moving
        if len(self.moments) > MOST_MOMENTS:
            raise self.equations.error(
                f"has rates that jump or turn sharply {len(self.moments):,} times in a run, above the limit "
                f"of {MOST_MOMENTS:,}. Shorten the run.",
                "states",
            )


def _unknown_time(state: str, step: Any, is_on_states: bool) -> str:
    shown = str(step).replace("  ", " ")[:80]
    opening = f"has a rate for '{state}' that jumps where '{shown}' changes"
    if is_on_states:
        return (
            f"{opening}. A condition on a state may only make a kink, as min and max do, since the time of "
            "the jump is not known. Smooth it, as with S/(0.001 + S), or use a tdopt.BlackBox."
        )
    return (
        f"{opening}, at times that cannot be worked out. Compare the time with a formula of factors and "
        "parameters, as in 't < lag + 2', or repeat an input with 'doses'."
    )
