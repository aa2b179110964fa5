"""A model's named expressions: its outputs, and the definitions that they may use."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from typing import Any

from tdopt import limits
from tdopt.checks import named
from tdopt.errors import InputError, within
from tdopt.formulas.formula import CONSTANTS, Formula
from tdopt.formulas.levels import is_level
from tdopt.formulas.rules import Rule, by_name

Rules = str | float | Callable[..., Any] | Mapping[str, Any]


class Outputs:
    """Named expressions, from one function that returns them all or from a rule for each."""

    def __init__(self, source: Rules, key: Callable[[str], tuple[str, ...]]) -> None:
        self._key = key
        self._together = Rule(source) if callable(source) else None
        self._rules = {}
        if not callable(source):
            with within(*key("")[:1]):
                entries = named(source if isinstance(source, Mapping) else {"y": source}, key("")[0])
            for name, entry in entries.items():
                with within(*key(name)):
                    self._rules[name] = Rule(entry)

    def check(self, known: Collection[str], kinds: str) -> None:
        """Refuse any name that is not ``known``. ``kinds`` says in words what those are."""
        if self._together:
            self._together.check(known, kinds)
        for name, rule in self._rules.items():
            with within(*self._key(name)):
                rule.check(known, kinds)

    def written(self) -> dict[str, str]:
        """The text of each expression. One function that returns them all has the empty name."""
        return {"": self._together.text} if self._together else {n: r.text for n, r in self._rules.items()}

    def __call__(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        if self._together:
            return by_name(self._together(scope))
        outputs = {}
        for name, rule in self._rules.items():
            with within(*self._key(name)):
                outputs[name] = rule(scope)
        return outputs


class Definitions:
    """Named intermediate formulas, each of which may use those before it."""

    def __init__(self, source: Mapping[str, Any] | None) -> None:
        self._implied: dict[str, Rule] = {}
        self._rules = {}
        terms: dict[str, int] = {}
        with within("define"):
            for name, entry in named({} if source is None else source, "define").items():
                with within(name):
                    self._rules[name] = Rule(entry)
                    terms[name] = self._rules[name].terms(terms)
                    if terms[name] > limits.FORMULA_TERMS:
                        raise InputError(
                            f"defines '{name}', which expands past the limit of {limits.FORMULA_TERMS:,} "
                            "terms when the definitions before it are written out."
                        )
            if len(self._rules) > limits.DEFINITIONS:
                raise InputError(f"has more definitions than the limit of {limits.DEFINITIONS:,}.")

    def written(self) -> dict[str, str]:
        """The text of each definition that the user wrote."""
        return {name: rule.text for name, rule in self._rules.items()}

    def after(self, implied: Mapping[str, float | Formula]) -> "Definitions":
        """A copy that starts with definitions which the user did not write, in place of any such before."""
        definitions = copy(self)
        definitions._implied = {name: Rule(entry) for name, entry in implied.items()}
        return definitions

    def check(self, known: Collection[str], kinds: str) -> list[str]:
        """Check each definition, and return ``known`` with the defined names."""
        for name in (name for name in self._implied if name in known and not is_level(name)):
            raise InputError(f"has a parameter '{name}', and that name is taken.", ("parameters", name))
        names = [*known, *self._implied]
        for name, rule in self._rules.items():
            with within("define", name):
                if name in names:
                    raise InputError(f"defines '{name}', which is {kinds} already.")
                for later in set(rule.names) & set(self._rules) - set(names):
                    raise InputError(f"uses '{later}' before it is defined. Definitions are read in order.")
                rule.check(names, kinds)
            names.append(name)
        return names

    def within_reach(self, known: Collection[str]) -> list[str]:
        """``known``, with the definitions that need nothing else."""
        return [*known, *self._computable(known)]

    def extend(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """``scope`` with every definition that can be computed from it."""
        extended = dict(scope)
        for name, rule in self._computable(scope).items():
            with within("define", name):
                extended[name] = rule(extended)
        return extended

    def _computable(self, known: Collection[str]) -> dict[str, Rule]:
        names, rules = {*known, *CONSTANTS}, {}
        for name, rule in (self._implied | self._rules).items():
            if names.issuperset(rule.names):
                names.add(name)
                rules[name] = rule
        return rules
