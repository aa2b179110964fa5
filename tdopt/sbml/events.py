"""SBML events as assignments at known times.

An event fires when its trigger turns true. A trigger that only compares the time with constants can turn
at those constants alone, so it is evaluated just before, at and just after each of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

from tdopt.errors import InputError, listing
from tdopt.problem.models.doses import MOST_DOSES
from tdopt.sbml.content import Event
from tdopt.sbml.equations import Equations
from tdopt.sbml.expressions import RELATIONS, Node, Operation, apply, minus, names

#: ``time > 5`` turns true after a sample at 5. It fires later by this share of its time, or at 0 by so much.
_INSTANT = 1e-9
#: The thresholds of a trigger are compared in pairs.
MOST_THRESHOLDS = 10
_BEFORE, _AT, _AFTER = -1, 0, 1

#: ``slope * time + offset``
Line = tuple[float, Node]


@dataclass(frozen=True)
class Firing:
    """At ``time``, each state in ``assign`` gets a new value, computed from the states before."""

    time: Node
    assign: dict[str, Node]
    event: Event


def firings(equations: Equations) -> list[tuple[Node, dict[str, Node]]]:
    """Each time at which events fire, with the new values of the states, in the ODE model's names."""
    events = equations.content.events
    triggers = [equations.resolve(event.trigger) for event in events]
    clock, found = _Clock(equations), []
    for event, trigger in zip(events, triggers, strict=True):
        moments = list(clock.moments(event, trigger))
        values = _new_states(equations, event)
        for time, fires in moments:
            if fires != 0.0 and values:
                assign = {state: apply("if", fires, value, state) for state, value in values.items()}
                found.append(Firing(time, assign, event))
        if len(found) > MOST_DOSES:
            raise InputError(f"has more events in its SBML file than the limit of {MOST_DOSES:,}.")
    for first, second in combinations(found, 2):
        _check_order(equations, first, second)
    merged: dict[Node, dict[str, Node]] = {}
    for firing in found:
        merged.setdefault(firing.time, {}).update(firing.assign)
    _check_volumes(equations, merged)
    return list(merged.items())


def _new_states(equations: Equations, event: Event) -> dict[str, Node]:
    return {
        equations.states[name]: equations.resolve(equations.stored(name, value))
        for name, value in event.assign.items()
    }


def _check_order(equations: Equations, first: Firing, second: Firing) -> None:
    """Refuse two events that may fire together, if the result depends on which goes first."""
    known = isinstance(first.time, float) and isinstance(second.time, float)
    ranked = first.event.has_priority or second.event.has_priority
    if first.event is second.event or (first.time != second.time and (known or not ranked)):
        return
    shared = set(first.assign) & set(second.assign)
    for reader, writer in ((first, second), (second, first)):
        if not reader.event.values_from_trigger:
            shared |= set(writer.assign) & set().union(*map(equations.follows, reader.assign.values()))
    if shared:
        raise InputError(
            f"has {first.event.name} and {second.event.name} at the same time in its SBML file, and "
            f"{listing(sorted(shared))} would depend on their order. tdopt does not cover priorities."
        )


def _check_volumes(equations: Equations, merged: dict[Node, dict[str, Node]]) -> None:
    """Refuse to set a concentration, by an event or a rate rule, while its compartment jumps in size."""
    content = equations.content
    targets = {name for event in content.events for name in event.assign}
    for name in (targets | set(content.rate_rules)) & set(content.volumes) if merged else ():
        causes = equations.follows(equations.resolve(content.volumes[name]))
        for assign in merged.values():
            if causes & set(assign) and (name in content.rate_rules or equations.states[name] in assign):
                raise InputError(
                    f"has an event in its SBML file that resizes '{content.volumes[name]}' while the "
                    f"concentration '{name}' is set too, which tdopt does not cover."
                )


class _Clock:
    """Finds when the triggers of a model turn true."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._lines: dict[str, Line | None] = {equations.time: (1.0, 0.0)}
        for name, node in list(equations.definitions.items()):
            if equations.follows(name) == {equations.time}:
                line = self._line(node)
                # A chain of definitions could double a formula's length at each step.
                self._lines[name] = line if line and len(list(names(line[1]))) <= MOST_THRESHOLDS else None

    def moments(self, event: Event, trigger: Node) -> Iterator[tuple[Node, Node]]:
        """Each time at which ``event`` may fire, with the condition under which it does."""
        if causes := self._equations.follows(trigger) - {self._equations.time}:
            raise InputError(
                f"has {event.name} in its SBML file, which is triggered by the state of "
                f"{listing(sorted(causes))}. tdopt covers events at known times only."
            )
        thresholds: list[Node] = []
        at_zero = self._truth(event, trigger, 0.0, _AT, thresholds)
        if not event.true_before_start:
            yield 0.0, at_zero
        for index, time in enumerate(thresholds):
            before, at, after = (
                self._truth(event, trigger, time, side, []) for side in (_BEFORE, _AT, _AFTER)
            )
            new = [apply("!=", time, earlier) for earlier in thresholds[:index]]
            yield time, apply("and", *new, apply(">", time, 0.0), at, apply("not", before))
            later = apply("max", apply("*", time, 1 + _INSTANT), _INSTANT)
            yield later, apply("and", *new, apply(">=", time, 0.0), after, apply("not", at))

    def _truth(self, event: Event, node: Node, time: Node, side: int, thresholds: list[Node]) -> Node:
        """The condition ``node`` on one ``side`` of ``time``. This adds its ``thresholds`` to the list."""
        if not self._equations.follows(node):
            return node
        if isinstance(node, Operation) and node.name in ("and", "or", "not"):
            parts = [self._truth(event, operand, time, side, thresholds) for operand in node.operands]
            return apply(node.name, *parts)
        line = None
        if isinstance(node, Operation) and node.name in RELATIONS:
            line = self._line(minus(*node.operands))
        if not line or not line[0] or len(thresholds) >= MOST_THRESHOLDS:
            raise InputError(
                f"has {event.name} in its SBML file, whose trigger does not simply compare the time with "
                f"up to {MOST_THRESHOLDS} constants. tdopt covers events at known times only."
            )
        assert isinstance(node, Operation)
        slope, offset = line
        threshold = apply("/", apply("negate", offset), slope)
        if threshold not in thresholds:
            thresholds.append(threshold)
        earlier = apply("<=" if side == _BEFORE else "<", time, threshold)
        later = apply(">=" if side == _AFTER else ">", time, threshold)
        below, above = (earlier, later) if slope > 0 else (later, earlier)
        strict = {"<": below, ">": above, "!=": apply("or", below, above)}
        opposite = {">=": "<", "<=": ">", "==": "!="}
        return strict[node.name] if node.name in strict else apply("not", strict[opposite[node.name]])

    def _line(self, node: Node) -> Line | None:
        """``node`` as a straight line in time whose slope is a number. None if it is not one."""
        if not self._equations.follows(node):
            return 0.0, node
        if not isinstance(node, Operation):
            return self._lines.get(str(node))
        lines = [line for line in map(self._line, node.operands) if line]
        if len(lines) < len(node.operands):
            return None
        slopes, offsets = zip(*lines, strict=True)
        if node.name in ("+", "negate"):
            return sum(slopes) * (1 if node.name == "+" else -1), apply(node.name, *offsets)
        numbers = [offset for slope, offset in lines if not slope and isinstance(offset, float)]
        if len(numbers) == len(lines) - 1 and (node.name == "*" or (node.name == "/" and slopes[0])):
            slope = apply(node.name, sum(slopes), *numbers)
            return (slope, apply(node.name, *offsets)) if isinstance(slope, float) else None
        return None
