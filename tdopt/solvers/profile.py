"""Profiles: which solvers serve each role, with what limits, and the method's settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tdopt.checks import assign, count, named, number, one_of, positive
from tdopt.errors import InputError, suggestion, within
from tdopt.solvers.backends import AMPL_FUNCTIONS, BACKENDS, IPOPT_EXECUTABLE, Backend
from tdopt.solvers.capabilities import ROLES, Capabilities

INTERFACES = ("pyomo", "ampl")

#: For each solve of a global solver that is named without limits of its own.
_GLOBAL_SECONDS = 10


@dataclass(frozen=True)
class Choice:
    """A solver with its limits. ``options`` go to it as they are, under its own names.

    A solver outside the table of backends needs an ``interface`` and its ``capabilities``.
    """

    solver: str
    time_limit: float | None = None
    gap: float | None = None
    threads: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    executable: str | None = None
    interface: str | None = None
    capabilities: Capabilities | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        for name in ("solver", "executable"):
            text = getattr(self, name)
            if (text is not None or name == "solver") and not (isinstance(text, str) and text.strip()):
                raise InputError(f"{name} must be a name, not {text!r}.", (name,))
        self._check_limits()
        self._check_options()
        if self.interface is None and self.capabilities is None:
            self._check_listed()
        else:
            self._check_custom()

    @property
    def backend(self) -> Backend:
        """Its row of the table, or the row that its own description amounts to."""
        if self.capabilities is None:
            row = BACKENDS[self.solver]
            if self.executable is None:
                return row
            row = IPOPT_EXECUTABLE if row.name == "ipopt" else row
            return replace(row, executable=self.executable, install="correct 'executable' in the profile")
        is_ampl = self.interface == "ampl"
        # None of Pyomo's writers knows more functions than the one for AMPL's format.
        functions = self.capabilities.functions
        return Backend(
            self.solver,
            replace(
                self.capabilities,
                functions=AMPL_FUNCTIONS if functions is None else functions & AMPL_FUNCTIONS,
            ),
            adapter="ampl" if is_ampl else "legacy",
            target=self.solver,
            executable=self.executable or (self.solver if is_ampl else None),
            install="check its name, and put it on the PATH or give its 'executable' in the profile",
        )

    def _check_limits(self) -> None:
        with within("time_limit"):
            if self.time_limit is not None:
                assign(self, time_limit=positive(self.time_limit, "time_limit"))
        with within("gap"):
            if self.gap is not None and not 0 <= number(self.gap, "gap") < 1:
                raise InputError(f"gap is relative and must be from 0 to below 1, not {self.gap:g}.")
        with within("threads"):
            if self.threads is not None:
                assign(self, threads=count(self.threads, "threads", 1024))
        with within("nodes"):
            if self.nodes is not None:
                assign(self, nodes=count(self.nodes, "nodes", 2**31 - 1))

    def _check_options(self) -> None:
        with within("options"):
            assign(self, options=named(self.options, "options"))
            for name, setting in self.options.items():
                if not isinstance(setting, str | int | float):
                    raise InputError(f"option '{name}' must be a number, a word, true or false.", (name,))

    def _check_listed(self) -> None:
        if self.solver not in BACKENDS:
            raise InputError(
                f"unknown solver '{self.solver}'. {suggestion(self.solver, BACKENDS)} "
                "A profile can name any other solver with its 'interface' and 'capabilities'.",
                ("solver",),
            )
        row = BACKENDS[self.solver]
        if self.executable and not row.executable and row.name != "ipopt":
            raise InputError(f"{row.name} runs inside Python and takes no executable.", ("executable",))

    def _check_custom(self) -> None:
        for name in ("interface", "capabilities"):
            if getattr(self, name) is None:
                raise InputError(f"the custom solver '{self.solver}' needs '{name}' too.")
        with within("interface"):
            one_of(self.interface, INTERFACES, "interface")
        for name in ("gap", "threads", "nodes"):
            if getattr(self, name) is not None:
                message = f"tdopt does not know what '{self.solver}' calls {name}. Set it under 'options'."
                raise InputError(message, (name,))


@dataclass(frozen=True)
class Profile:
    """For each role, the choices in order of preference."""

    name: str
    roles: Mapping[str, tuple[Choice, ...]]
    settings: Mapping[str, Any] = field(default_factory=dict)
    files: tuple[str, ...] = field(default=(), compare=False)  # its own, and those that it extends

    def __post_init__(self) -> None:
        roles = {one_of(role, ROLES, "role"): tuple(choices) for role, choices in self.roles.items()}
        assign(self, roles=roles, settings=dict(self.settings))

    def with_solvers(self, solvers: Mapping[str, str]) -> "Profile":
        """This profile with one solver alone for each role given, keeping the limits it had there."""
        roles = dict(self.roles)
        for role, name in named(solvers, "solvers").items():
            one_of(role, ROLES, "role")
            custom = [each for choices in self.roles.values() for each in choices if each.interface]
            one_of(name, [*BACKENDS, *(each.solver for each in custom)], "solver")
            known = (each for each in (*self.roles.get(role, ()), *custom) if each.solver == name)
            roles[role] = (next(known, None) or _named(role, name),)
        return replace(self, roles=roles)


def _named(role: str, name: str) -> Choice:
    """A solver given by name alone. A global search may never close its gap, so it gets a time limit."""
    searches = role in ("fit", "point", "full") and BACKENDS[name].is_global
    return Choice(name, time_limit=_GLOBAL_SECONDS if searches else None)
