"""What happens to the states of an ODE model at known times: doses and events."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from tdopt.checks import count, named, one_of
from tdopt.errors import InputError, suggestion, within
from tdopt.formulas.rules import Rule

#: Doses and events in one run, repeats included. Each opens a segment that needs its own mesh.
MOST_DOSES = 1_000
_SETTINGS = "a factor other than the time, or a parameter"


class TracedDose(NamedTuple):
    """A dose as expressions: ``amount`` goes into ``state`` over ``duration`` from each of ``times``."""

    state: str
    amount: Any
    duration: Any
    times: list[Any]


class TracedEvent(NamedTuple):
    """An event as expressions: at ``time``, states take the values in ``assign``."""

    time: Any
    assign: dict[str, Any]


class Dose:
    """An amount added to a state, at once or evenly over a duration, and perhaps repeated."""

    def __init__(self, entry: Any, states: Collection[str]) -> None:
        given = _keys(entry, required=("state", "amount"), optional=("time", "duration", "every", "count"))
        with within("state"):
            self.state = _state(given.pop("state"), states, "goes into")
        if "every" in given and "count" not in given:
            raise InputError("has 'every' but no 'count'. Say how many doses there are.", ("every",))
        with within("count", subject="has a wrong count:"):
            self.count = count(given.pop("count", 1), "the number of doses", MOST_DOSES)
        if self.count > 1 and "every" not in given:
            raise InputError("has 'count' but no 'every'. Say how far apart the doses are.", ("count",))
        self._rules = {}
        for key, source in ({"time": 0, "duration": 0} | given).items():
            with within(key):
                self._rules[key] = Rule(source)

    def check(self, timing: Collection[str], settings: Collection[str]) -> None:
        """Refuse names beyond ``settings`` in the amount, and beyond ``timing`` in the times."""
        for key, rule in self._rules.items():
            with within(key):
                rule.check(settings if key == "amount" else timing, _SETTINGS)

    def written(self) -> tuple[str, str]:
        """The dose in words, for a report."""
        texts = {
            key: self._rules[key].text
            for key in ("amount", "time", "duration", "every")
            if key in self._rules
        }
        parts = [f"{key} {text}" for key, text in texts.items() if (key, text) != ("duration", "0")]
        return f"dose into {self.state}", ", ".join(parts + [f"count {self.count}"] * (self.count > 1))

    def trace(self, scope: Mapping[str, Any]) -> TracedDose:
        """The dose in terms of the factors and parameters in ``scope``."""
        parts = {"every": 0.0}
        for key, rule in self._rules.items():
            with within(key):
                parts[key] = part = rule(scope)
                if isinstance(part, float) and key == "every" and not part > 0:
                    raise InputError(f"repeats every {part:g}, which must be above 0.")
                if isinstance(part, float) and key != "amount" and not part >= 0:
                    raise InputError(f"has the {key} {part:g}, which cannot be negative.")
        times = [parts["time"] + repeat * parts["every"] for repeat in range(self.count)]
        return TracedDose(self.state, parts["amount"], parts["duration"], times)


class Event:
    """New values for some states at a known time, all computed from the states just before it."""

    def __init__(self, entry: Any, states: Collection[str]) -> None:
        given = _keys(entry, required=("time", "assign"))
        with within("time"):
            self._time = Rule(given["time"])
        self._assign = {}
        with within("assign"):
            for name, source in named(given["assign"], "'assign'").items():
                with within(name):
                    self._assign[_state(name, states, "assigns to")] = Rule(source)

    def check(self, timing: Collection[str], known: Collection[str], kinds: str) -> None:
        """Refuse a time that uses other names than ``timing``, or a value that uses others than ``known``."""
        with within("time"):
            self._time.check(timing, _SETTINGS)
        for name, rule in self._assign.items():
            with within("assign", name):
                rule.check(known, kinds)

    def written(self) -> list[tuple[str, str]]:
        """Each assignment in words, for a report."""
        return [(f"{name} from time {self._time.text}", rule.text) for name, rule in self._assign.items()]

    def trace(self, scope: Mapping[str, Any]) -> TracedEvent:
        """The event in terms of the states, factors and parameters in ``scope``."""
        with within("time"):
            event = TracedEvent(self._time(scope), {})
        for name, rule in self._assign.items():
            with within("assign", name):
                event.assign[name] = rule(scope)
        return event


def _keys(entry: Any, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise InputError(f"must be a mapping with '{required[0]}' and '{required[1]}', not {entry!r}.")
    given = {key: value for key, value in entry.items() if value is not None}
    for key in given:
        with within(key, subject="has an"):
            one_of(key, (*required, *optional), "key")
    for key in required:
        if key not in given:
            raise InputError(f"needs the key '{key}'.")
    return given


def _state(name: Any, states: Collection[str], verb: str) -> str:
    if not isinstance(name, str) or name not in states:
        raise InputError(f"{verb} {name!r}, which is not a state. {suggestion(name, states)}")
    return name
