"""A model given by ordinary differential equations."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from tdopt.checks import named
from tdopt.errors import InputError, listing, suggestion, within
from tdopt.formulas.definitions import Definitions, Outputs, Rules
from tdopt.formulas.rules import Rule, symbols
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.doses import MOST_DOSES, Dose, Event, TracedDose, TracedEvent
from tdopt.problem.space import Space


class ODEModel(BaseModel):
    """Ordinary differential equations, measured at the factor ``time``, counted from 0.

    ``rates`` is the right-hand side: a function of states, factors and parameters by name that returns
    each state's rate in a dictionary, or a mapping from state to formula. Inside it ``time`` is the
    running time. ``initial`` maps each state to a number, formula or function. ``responses`` are
    given as for ``Model``, and default to the states.

    Each of ``doses`` is a mapping with ``state`` and ``amount``, and perhaps ``time``, ``duration``,
    ``every`` and ``count``. Each of ``events`` has a ``time`` and, under ``assign``, new values for states.
    With ``steady_state``, a run starts from the state at which the model comes to rest when the factors
    and parameters named there take those other values.
    """

    def __init__(
        self,
        rates: Rules,
        parameters: Mapping[str, Any] | None = None,
        *,
        time: str,
        initial: Mapping[str, Any],
        responses: Rules | None = None,
        define: Mapping[str, Any] | None = None,
        prior: Any = None,
        doses: Sequence[Mapping[str, Any]] | None = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        steady_state: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(parameters, prior)
        self.time = time
        self.states = tuple(named(initial, "the initial states"))
        if not self.states:
            raise InputError("needs at least one state.", ("states",))
        self._define = Definitions(define)
        self._initial = Outputs(initial, lambda name: ("states", name, "initial"))
        self._rates = Outputs(rates, lambda name: ("states", name, "rate"))
        self._responses = None if responses is None else Outputs(responses, lambda name: ("responses", name))
        self._doses, self._events = [], []
        for index, entry in _entries(doses, "doses"):
            with _within_entry("doses", index):
                self._doses.append(Dose(entry, self.states))
        for index, entry in _entries(events, "events"):
            with _within_entry("events", index):
                self._events.append(Event(entry, self.states))
        #: The doses in a run, repeats included.
        self.dose_count = sum(dose.count for dose in self._doses)
        total = self.dose_count + len(self._events)
        if total > MOST_DOSES:
            message = f"has {total:,} doses and events in a run, above the limit of {MOST_DOSES:,}."
            raise InputError(message, ("doses" if self._doses else "events",))
        with within("steady_state"):
            self._steady_state = None if steady_state is None else named(steady_state, "'steady_state'")

    def initial(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The states at time 0, from the factors and parameters in ``scope``."""
        return self._initial(self._define.extend(scope))

    def rates(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The states' derivatives, from the states, factors and parameters in ``scope``."""
        rates = self._rates(self._define.extend(scope))
        return {self.states[0]: rates["y"]} if len(self.states) == 1 and set(rates) == {"y"} else rates

    def responses(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """What is measured, from the states, factors and parameters in ``scope``."""
        if self._responses is None:
            return {name: scope[name] for name in self.states}
        return self._responses(self._define.extend(scope))

    def doses(self, scope: Mapping[str, Any]) -> list[TracedDose]:
        """The doses, from the factors and parameters in ``scope``."""
        return self._traced("doses", self._doses, scope)

    def events(self, scope: Mapping[str, Any]) -> list[TracedEvent]:
        """The events, from the states, factors and parameters in ``scope``."""
        return self._traced("events", self._events, scope)

    def steady_state(self, scope: Mapping[str, Any]) -> dict[str, Any] | None:
        """The settings that differ while the model comes to rest. None if a run starts from ``initial``."""
        if self._steady_state is None:
            return None
        settings, extended = {}, self._define.extend(scope)
        for name in self._steady_state:
            with within("steady_state", name):
                settings[name] = self._setting_at_rest(name)(extended)
        return settings

    def equations(self) -> list[tuple[str, str]]:
        lines = list(self._define.written().items())
        lines += [(f"{name}(0)", text) for name, text in self._initial.written().items()]
        lines += [(name and f"d{name}/d{self.time}", text) for name, text in self._rates.written().items()]
        lines += self._responses.written().items() if self._responses else ()
        lines += [dose.written() for dose in self._doses]
        lines += [line for event in self._events for line in event.written()]
        if self._steady_state is not None:
            settings = ", ".join(
                f"{name} = {Rule(x).text if callable(x) else x}" for name, x in self._steady_state.items()
            )
            lines.append(("start", f"steady state with {settings}" if settings else "steady state"))
        return lines

    def response_names(self, space: Space) -> tuple[str, ...]:
        self._check_time(space)
        constants = [*space.names, *space.switches, *self.parameters]
        for name in self.states:
            if name in constants:
                raise InputError(
                    f"has a state '{name}', which is a factor or a parameter too.", ("states", name)
                )
        kinds = "a factor, a parameter or a state"
        known = self._define.check([*constants, *self.states], kinds)
        self._initial.check(self._define.within_reach(constants), "a factor or a parameter")
        self._rates.check(known, kinds)
        if self._responses:
            self._responses.check(known, kinds)
        self._check_schedule([name for name in constants if name != self.time], space, known, kinds)

        scope = symbols([*constants, *self.states])
        for trace in (self.initial, self.doses, self.events, self.steady_state):
            trace(scope)
        rates = self.rates(scope)
        if set(rates) != set(self.states):
            raise InputError(
                f"has rates for {listing(rates)} but the states {listing(self.states)}.", ("states",)
            )
        return tuple(self.responses(scope))

    def _check_time(self, space: Space) -> None:
        if self.time in space.switches:
            raise InputError(f"is measured at '{self.time}', which cannot have switches.", ("time",))
        if self.time not in space.names:
            hint = suggestion(self.time, space.names)
            raise InputError(f"is measured at '{self.time}', which is not a factor. {hint}", ("time",))
        if space.factors[self.time].low < 0:
            raise InputError(
                f"is measured at '{self.time}', which counts from 0 and cannot be negative.", ("time",)
            )

    def _check_schedule(self, settings: list[str], space: Space, known: list[str], kinds: str) -> None:
        """Check the names in doses, events and the steady state. No time may hang on a switched input."""
        timing = self._define.within_reach([name for name in settings if name not in space.switches])
        derived = self._define.within_reach(settings)
        for index, dose in enumerate(self._doses):
            with _within_entry("doses", index):
                dose.check(timing, derived)
        for index, event in enumerate(self._events):
            with _within_entry("events", index):
                event.check(timing, known, kinds)
        for name in self._steady_state or ():
            with within("steady_state", name, subject="has a steady state that"):
                if space.origins.get(name) in space.switches:
                    raise InputError(f"sets '{name}'. Set the input '{space.origins[name]}' itself.")
                if name not in settings:
                    raise InputError(
                        f"sets '{name}', which is not a parameter or a factor other than the time. "
                        + suggestion(name, settings)
                    )
                self._setting_at_rest(name).check(derived, "a parameter or a factor other than the time")

    def _setting_at_rest(self, name: str) -> Rule:
        """The entry of ``steady_state`` for ``name``. A named level stands for its place in the list."""
        assert self._steady_state is not None
        source, levels = self._steady_state[name], self._levels.get(name, ())
        return Rule(levels.index(source) if isinstance(source, str) and source in levels else source)

    def _traced(self, key: str, entries: Sequence[Dose | Event], scope: Mapping[str, Any]) -> list[Any]:
        traced, extended = [], self._define.extend(scope) if entries else scope
        for index, entry in enumerate(entries):
            with _within_entry(key, index):
                traced.append(entry.trace(extended))
        return traced


def _entries(source: Any, key: str) -> Iterator[tuple[int, Any]]:
    if source is not None and not isinstance(source, list | tuple):
        raise InputError(f"needs a list under '{key}', not {type(source).__name__}.", (key,))
    return enumerate(source or ())


def _within_entry(key: str, index: int) -> AbstractContextManager[None]:
    return within(key, index, subject=f"has {'a dose' if key == 'doses' else 'an event'} that")
