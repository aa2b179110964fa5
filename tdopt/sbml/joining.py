"""An SBML file's equations, joined with the user's factors, parameters and formulas into one ODE model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from tdopt.checks import named, number
from tdopt.errors import InputError, listing, suggestion, within
from tdopt.formulas.rules import Arguments, Rule
from tdopt.problem.space import Space
from tdopt.sbml.content import Content
from tdopt.sbml.equations import Equations, at_start, outer
from tdopt.sbml.events import firings
from tdopt.sbml.expressions import Node, apply, names, substitute, typed, written
from tdopt.sbml.mathml import TIME


@dataclass(frozen=True)
class Entries:
    """What the user wrote beside the file's name and the parameters."""

    time: str
    responses: Any
    define: Mapping[str, Any]
    doses: Any
    steady_state: Any


class Joined:
    """``ode`` holds the arguments of the ODEModel, and ``parameters`` those that it needs for itself.

    ``unused_factors`` has a hint for each factor that is no id and that no formula names.
    """

    def __init__(
        self, content: Content, entries: Entries, space: Space, parameters: Mapping[str, Any]
    ) -> None:
        self._content, self._entries, self._space = content, entries, space
        self._factors = [*space.names, *space.switches]
        self._inputs = [*self._factors, *parameters]
        self._used = {p["by"] for p in parameters.values() if isinstance(p, Mapping) and "by" in p}
        self._needed: list[Node] = []
        self.parameters: dict[str, float] = {}
        self._check_ids(parameters)
        define = self._definitions()
        at_rest = self._settings_at_rest(define)
        self._equations = equations = Equations(
            content, entries.time, [*self._inputs, *self.parameters], define, space.switches
        )
        self._check_definitions(define)

        states = equations.states
        # A file in which nothing changes is still a model in time, and an ODE model needs a state.
        idle = {} if states else {equations.new_name("idle"): 0}
        self.ode: dict[str, Any] = {
            "time": entries.time,
            "initial": idle or {state: self._text(equations.initial(name)) for name, state in states.items()},
            "rates": idle or {state: self._text(equations.rate(name)) for name, state in states.items()},
            "responses": self._responses(),
            "doses": self._doses(),
            "events": self._events(),
            "steady_state": self._steady_state(at_rest),
        }
        self.ode["define"] = equations.formulas(self._needed)
        self._check_use("parameters", parameters)
        self._check_use("define", entries.define)
        self.unused_factors = {
            name: content.hint(name)
            for name in space.names
            if name != entries.time and self._is_idle(name) and self._is_idle(space.origins.get(name, name))
        }

    def _check_ids(self, parameters: Iterable[str]) -> None:
        """Refuse a name that is an id in the file but cannot set it."""
        content, time, changing = self._content, self._entries.time, self._content.changing
        if time in content.kinds and content.rules.get(time) != TIME:
            raise InputError(
                f"is measured at '{time}', which is the id of a {content.kinds[time]} in its SBML file too. "
                "Give the time another name.",
                ("time",),
            )
        for what, key, given in (
            ("factor", "sbml", [name for name in self._factors if name != time]),
            ("parameter", "parameters", parameters),
            ("definition", "define", self._entries.define),
        ):
            for name in (name for name in given if name in content.rules):
                cause = "is a reaction" if content.kinds[name] == "reaction" else "has an assignment rule"
                raise InputError(
                    f"cannot set '{name}', which {cause} in its SBML file. Give the {what} another name, "
                    "or set a symbol that this one is computed from.",
                    (key, name),
                )
        for name in (name for name in self._space.switches if name in changing):
            raise InputError(
                f"cannot switch '{name}', which its SBML file changes too, so that a factor sets only its "
                "initial value. Use doses, or make it a boundary species.",
                ("sbml",),
            )

    def _definitions(self) -> dict[str, Node]:
        define = {}
        for name, entry in self._entries.define.items():
            with within("define", name):
                if name in self._inputs:
                    raise InputError(f"defines '{name}', which is a factor or a parameter already.")
                define[name] = self._typed(entry)
        return define

    def _check_definitions(self, define: Mapping[str, Node]) -> None:
        """A definition with an id sets that symbol. One that reads states must have met the id by chance."""
        equations = self._equations
        for name, node in define.items():
            with within("define", name):
                causes = equations.follows(equations.resolve(node))
                causes = causes if name in equations.states else causes & set(equations.states.values())
                if name in self._content.kinds and causes - set(self._space.switches):
                    raise InputError(
                        f"defines '{name}' from {listing(sorted(causes))}, but that is the id of a "
                        f"{self._content.kinds[name]} in its SBML file. Choose another name."
                    )

    def _check_use(self, key: str, given: Iterable[str]) -> None:
        for name in filter(self._is_idle, given):
            message = f"sets '{name}', which neither its SBML file nor any formula uses."
            raise InputError(f"{message} {self._content.hint(name)}", (key, name))

    def _is_idle(self, name: str) -> bool:
        """Whether no formula uses ``name``, and it is no id or one that local parameters hide everywhere."""
        is_hidden = name in self._content.local_ids and not self._equations.has_read(name)
        return name not in self._used and (is_hidden or name not in self._content.kinds)

    def _settings_at_rest(self, define: dict[str, Node]) -> dict[str, str]:
        """For each key of ``steady_state``, the factor or parameter that it sets.

        An ODE model's steady state sets only those. So any other id gets a parameter for its value at rest,
        and ``define`` chooses it by one more parameter that is 1 at rest.
        """
        content, settings = self._content, {}
        with within("steady_state"):
            given = named(self._entries.steady_state or {}, "'steady_state'")
        for name in given:
            if name in self._inputs:
                settings[name] = name
            elif name in define or (name in content.initial and name not in content.rules):
                switch = next(iter(self.parameters), None) or self._new_parameter("at_rest")
                settings[name] = self._new_parameter(f"{name}_at_rest")
                usual = define[name] if name in define else at_start(content.initial[name])
                define[name] = apply("if", apply(">", outer(switch), 0.0), outer(settings[name]), usual)
            else:
                raise InputError(
                    f"has a steady state that sets '{name}', which is not a factor, a parameter or an id "
                    f"without a rule. {suggestion(name, [*self._inputs, *content.initial])}",
                    ("steady_state", name),
                )
        return settings

    def _new_parameter(self, wish: str) -> str:
        while wish in (*self._inputs, *self._content.kinds, *self._entries.define, *self.parameters):
            wish += "_"
        self.parameters[wish] = 0.0
        return wish

    def _steady_state(self, settings: dict[str, str]) -> dict[str, Any] | None:
        if self._entries.steady_state is None:
            return None
        values: dict[str, Any] = dict.fromkeys(list(self.parameters)[:1], 1.0)
        for name, entry in self._entries.steady_state.items():
            with within("steady_state", name):
                is_level = entry in self._space.level_names.get(name, ())
                values[settings[name]] = entry if is_level else self._setting(entry)
        return values

    def _events(self) -> list[dict[str, Any]]:
        """The file's events. Before them, a state that was set otherwise at rest takes the run's value."""
        equations, given = self._equations, {*self._inputs, *self._entries.define}
        reset = [name for name in self._entries.steady_state or () if name in given]
        restart = {equations.states[n]: equations.initial(n) for n in reset if n in equations.states}
        return [
            {"time": self._text(time), "assign": {state: self._text(node) for state, node in assign.items()}}
            for time, assign in [(0.0, restart), *firings(equations)]
            if assign
        ]

    def _doses(self) -> Any:
        doses = self._entries.doses
        if not isinstance(doses, list | tuple):
            return doses
        converted = []
        for index, dose in enumerate(doses):
            with within("doses", index, subject="has a dose that"):
                converted.append(self._dose(dose) if isinstance(dose, Mapping) else dose)
        return converted

    def _dose(self, dose: Mapping[str, Any]) -> dict[str, Any]:
        equations, converted = self._equations, dict(dose)
        for key in (key for key in ("amount", "time", "duration", "every") if key in dose):
            with within(key):
                converted[key] = self._setting(dose[key])
        if (name := dose.get("state")) is not None:
            if not isinstance(name, str) or name not in equations.states:
                raise InputError(
                    f"goes into {name!r}, which no reaction, rate rule or event changes in the SBML file. "
                    + suggestion(name, equations.states),
                    ("state",),
                )
            if equations.is_amount_of(name):
                raise InputError(
                    f"goes into '{name}', a concentration in a compartment of changing size.", ("state",)
                )
            converted["state"] = equations.states[name]
        return converted

    def _responses(self) -> Any:
        content, source = self._content, self._entries.responses
        if source is None:
            species = [name for name in content.changing if content.kinds[name] == "species"]
            # A table cannot hold a factor and a response of one name.
            source = {f"{n}_measured" if n in self._factors else n: n for n in species or content.changing}
        if callable(source):
            return self._function(source)
        responses = dict(source) if isinstance(source, Mapping) else {"y": source}
        for name, entry in responses.items():
            with within("responses", name):
                responses[name] = (
                    self._function(entry) if callable(entry) else self._formula(self._typed(entry))
                )
        return responses

    def _function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A Python function of ids, as one of the ODE model's names."""
        arguments = Arguments(function)
        known = [*self._content.kinds, *self._inputs, *self._entries.define]
        wanted = dict.fromkeys([*arguments.required, *filter(arguments.takes, known)])
        self._used.update(wanted)
        rules = {name: Rule(self._formula(name)) for name in wanted}
        return lambda **scope: function(**{name: rule(scope) for name, rule in rules.items()})

    def _setting(self, entry: Any) -> Any:
        """A formula that is computed before the run. In it, a factor means itself even if it has an id."""
        if callable(entry):
            self._used.update(filter(Arguments(entry).takes, self._inputs))
        if not isinstance(entry, str):
            return entry
        return self._formula(substitute(self._typed(entry), lambda n: outer(n) if n in self._inputs else n))

    def _typed(self, entry: Any) -> Node:
        node = (
            typed(entry) if isinstance(entry, str) else number(entry, "has an entry that is no formula: it")
        )
        self._used.update(names(node))
        return node

    def _formula(self, node: Node) -> str:
        return self._text(self._equations.resolve(node))

    def _text(self, resolved: Node) -> str:
        self._needed.append(resolved)
        return written(resolved)
