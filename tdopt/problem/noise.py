"""How measurements scatter, and the distance between two models that follows from it."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from tdopt.checks import assign, number, one_of, positive
from tdopt.errors import InputError, listing, suggestion, within
from tdopt.formulas.rules import Rule
from tdopt.problem.families import FAMILIES, Divergence, Square, Term

__all__ = ["FAMILIES", "Divergence", "Noise", "Square", "Term"]


@dataclass(frozen=True)
class Noise:
    """The family of the measurements, with its ``sd`` (normal, lognormal) or ``shape`` (gamma).

    Either is a number, a formula or function, or a mapping with one of those per response. An sd may
    use the factors, the responses' means by name, and ``mean`` for the mean of the response at hand.

    With a ``correlation_time`` τ, the errors of one response within a run have the correlation
    exp(-|Δt|/τ). ``limit`` is the lowest value that can be measured: a number, or a mapping by response.
    """

    family: str = "normal"
    sd: Any = None
    shape: Any = None
    correlation_time: float | None = field(default=None, kw_only=True)
    limit: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        with within("family"):
            spread = FAMILIES[one_of(self.family, FAMILIES, "noise family")].spread
        for key in ("sd", "shape"):
            if key != spread and getattr(self, key) is not None:
                raise InputError(f"{self.family} noise has no '{key}'.", (key,))
        if spread == "shape" and self.shape is None:
            raise InputError("gamma noise needs a 'shape'.")
        given = self.shape if spread == "shape" else 1.0 if self.sd is None else self.sd
        rules = {}
        for name, entry in given.items() if isinstance(given, Mapping) else [(None, given)]:
            with within(spread or "sd", *([] if name is None else [name]), subject=f"the noise {spread}"):
                rules[name] = Rule(
                    entry if isinstance(entry, str) or callable(entry) else positive(entry, "value")
                )
        assign(self, _rules=rules, _level_numbers={})
        if self.correlation_time is not None:
            with within("correlation_time"):
                if spread != "sd":
                    raise InputError(
                        f"{self.family} noise has no 'correlation_time': only normal and lognormal noise do."
                    )
                assign(self, correlation_time=positive(self.correlation_time, "the correlation time"))
        if isinstance(self.limit, Mapping):
            assign(self, limit={name: self._checked_limit(each, name) for name, each in self.limit.items()})
        elif self.limit is not None:
            assign(self, limit=self._checked_limit(self.limit))

    def _checked_limit(self, limit: Any, *key: str) -> float:
        with within("limit", *key):
            if self.family == "bernoulli":
                raise InputError("bernoulli noise has no 'limit': each outcome is 0 or 1.")
            check = number if self.family == "normal" else positive
            return check(limit, "the noise limit")

    def limit_of(self, response: str) -> float | None:
        """The lowest value of a response that can be measured, if there is one."""
        return self.limit.get(response) if isinstance(self.limit, Mapping) else self.limit

    @property
    def names(self) -> tuple[str, ...]:
        """The names that its formulas use."""
        return tuple(name for rule in vars(self)["_rules"].values() for name in rule.names)

    def with_levels(self, level_numbers: Mapping[str, float]) -> "Noise":
        """This noise with formulas that can test for a problem's named levels."""
        if level_numbers == vars(self)["_level_numbers"]:
            return self
        noise = copy(self)
        assign(noise, _level_numbers=level_numbers)
        return noise

    def check(self, factors: tuple[str, ...], responses: tuple[str, ...]) -> None:
        """Refuse a spread that misses a response or uses an unknown name."""
        rules, spread = vars(self)["_rules"], FAMILIES[self.family].spread or "sd"
        factors = (*factors, *vars(self)["_level_numbers"])
        for name, rule in rules.items():
            with within(spread, *([] if name is None else [name]), subject=f"the noise {spread}"):
                if name is not None and name not in responses:
                    raise InputError(
                        f"names '{name}', which is not a response. {suggestion(name, responses)}"
                    )
                if spread == "shape":
                    rule.check(factors, "a factor")
                else:
                    rule.check((*factors, *responses, "mean"), "a factor or a response")
        for name in self.limit if isinstance(self.limit, Mapping) else ():
            if name not in responses:
                raise InputError(
                    f"the noise limit names '{name}', which is not a response. {suggestion(name, responses)}",
                    ("limit", name),
                )
        missing = [name for name in responses if name not in rules]
        if None not in rules and missing:
            raise InputError(f"the noise {spread} is missing for {listing(missing)}.", (spread,))

    def spread(self, response: str, factors: Mapping[str, Any], means: Mapping[str, Any]) -> Any:
        """The sd or shape of one response, where the model has these ``means``."""
        rules = vars(self)["_rules"]
        scope = {"mean": means[response], **means, **factors, **vars(self)["_level_numbers"]}
        return rules.get(response, rules.get(None))(scope)

    def terms(
        self,
        criterion: str,
        factors: Mapping[str, Any],
        reference: Mapping[str, Any],
        rival: Mapping[str, Any],
    ) -> list[Term]:
        """The terms that sum to the distance between the means of a reference and of a rival."""
        return [
            term
            for name in reference
            for term in self.response_terms(name, criterion, factors, reference, rival)
        ]

    def response_terms(
        self,
        name: str,
        criterion: str,
        factors: Mapping[str, Any],
        reference: Mapping[str, Any],
        rival: Mapping[str, Any],
    ) -> list[Term]:
        """Those of the terms that belong to the response ``name``."""
        rules, spread = vars(self)["_rules"], self.spread(name, factors, reference)
        if criterion == "T":
            return [Square((rival[name] - reference[name]) / spread)]
        same = set(rules.get(name, rules.get(None)).names) <= {*factors, *vars(self)["_level_numbers"]}
        rival_spread = spread if same else self.spread(name, factors, rival)
        return FAMILIES[self.family].divergence(reference[name], rival[name], spread, rival_spread)
