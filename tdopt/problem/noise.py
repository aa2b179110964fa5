"""How measurements scatter, and the distance between two models that follows from it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tdopt.checks import assign, number, one_of, positive
from tdopt.errors import InputError, listing, suggestion, within
from tdopt.formulas.rules import Rule


@dataclass(frozen=True)
class Square:
    """The term ``root²`` of a distance."""

    root: Any


@dataclass(frozen=True)
class Divergence:
    """The term ``scale * (a log(a/b) - a + b)`` of a distance."""

    a: Any
    b: Any
    scale: Any = 1.0


Term = Square | Divergence


@dataclass(frozen=True)
class Family:
    """A distribution of measurements, described by its mean and at most one ``spread``.

    ``divergence`` gives the terms of KL(reference ‖ rival) from the two means and the two spreads.
    """

    spread: str | None
    low: float
    high: float
    closed: bool
    divergence: Callable[[Any, Any, Any, Any], list[Term]]


def _normal(mean: Any, rival: Any, sd: Any, rival_sd: Any) -> list[Term]:
    location = Square((rival - mean) / (math.sqrt(2) * rival_sd))
    return [location] if rival_sd is sd else [location, Divergence(1.0, (sd / rival_sd) ** 2, 0.5)]


def _lognormal(mean: Any, rival: Any, sd: Any, rival_sd: Any) -> list[Term]:
    from pyomo.core import log

    shift = 0.0 if rival_sd is sd else (sd**2 - rival_sd**2) / 2
    return _normal(0.0, log(rival / mean) + shift, sd, rival_sd)


FAMILIES = {
    "normal": Family("sd", -math.inf, math.inf, False, _normal),
    "lognormal": Family("sd", 0, math.inf, False, _lognormal),
    "gamma": Family("shape", 0, math.inf, False, lambda m, r, shape, _: [Divergence(1.0, m / r, shape)]),
    "poisson": Family(None, 0, math.inf, True, lambda m, r, *_: [Divergence(m, r)]),
    "bernoulli": Family(None, 0, 1, True, lambda m, r, *_: [Divergence(m, r), Divergence(1 - m, 1 - r)]),
}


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
        assign(self, _rules=rules)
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

    def check(self, factors: tuple[str, ...], responses: tuple[str, ...]) -> None:
        """Refuse a spread that misses a response or uses an unknown name."""
        rules, spread = vars(self)["_rules"], FAMILIES[self.family].spread or "sd"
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
        return rules.get(response, rules.get(None))({"mean": means[response], **means, **factors})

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
        same = set(rules.get(name, rules.get(None)).names) <= set(factors)
        rival_spread = spread if same else self.spread(name, factors, rival)
        return FAMILIES[self.family].divergence(reference[name], rival[name], spread, rival_spread)
