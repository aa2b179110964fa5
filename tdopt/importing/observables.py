"""PEtab's observables as responses, and their noise models as one noise with an sd for each."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence

from tdopt.errors import InputError, listing
from tdopt.importing.draft import Draft
from tdopt.importing.petab_tables import Measurement, Petab, Value
from tdopt.sbml.expressions import Node, Operation, apply, minus, names, substitute, written

#: Where the noise cannot be carried over, its sd is guessed as this share of the typical measurement.
_GUESSED_SHARE = 0.1


class Observables:
    """Fills in a draft's responses and noise from the ``measurements``.

    ``constants`` are the values that an sd takes in as numbers. ``overrides`` has the values of each
    observable's placeholders, and ``names`` all that the responses use.
    """

    def __init__(
        self, petab: Petab, measurements: list[Measurement], draft: Draft, constants: Mapping[str, float]
    ) -> None:
        self._petab, self._draft, self._constants = petab, draft, constants
        self.overrides: dict[str, tuple[Value, ...]] = {}
        self.names: set[str] = set()
        self._changes: dict[str, list[str]] = {}
        rows: dict[str, list[Measurement]] = {name: [] for name in petab.observables}
        for measurement in measurements:
            rows[measurement.observable].append(measurement)
        if all(petab.observables[name].scale != "lin" for name in rows if rows[name]):
            draft.family = "lognormal"
        draft.sd = {name: self._add(name, own) for name, own in rows.items() if own}
        if unmeasured := [name for name in rows if not rows[name]]:
            self._changes["These observables have no measurements, and are left out: {}."] = unmeasured
        draft.notes += [change.format(listing(changed, 8)) for change, changed in self._changes.items()]

    def _add(self, name: str, rows: list[Measurement]) -> str | float:
        """Add a response, and give its sd."""
        observable = self._petab.observables[name]
        overrides = self.overrides[name] = Counter(r.observable_parameters for r in rows).most_common(1)[0][0]
        if any(row.observable_parameters != overrides for row in rows):
            self._note(
                name, "The scale or offset of {} differs between data sets. The most used one is kept."
            )
        rows = [row for row in rows if row.observable_parameters == overrides]
        placeholders = _placeholders("observable", name, overrides)
        placeholders |= _placeholders("noise", name, self._noise_parameters(name, rows))
        if "time" not in self._draft.content.kinds:
            placeholders["time"] = self._draft.time
        formula, sd = (
            substitute(f, lambda n: placeholders.get(n, n)) for f in (observable.formula, observable.sd)
        )
        for left in (*names(formula), *names(sd)):
            if (
                re.fullmatch(rf"(observable|noise)Parameter\d+_{name}", left)
                and left not in self._petab.parameters
            ):
                raise InputError(f"the measurements of '{name}' give no value for '{left}'.")
        self.names.update(names(formula))
        self._draft.responses[name] = written(formula)
        sd = self._spread(name, formula, sd, [abs(row.value) for row in rows if abs(row.value) > 0] or [1.0])
        return sd if isinstance(sd, float) else written(sd)

    def _noise_parameters(self, name: str, rows: list[Measurement]) -> list[Value]:
        """For each placeholder: the median of its numbers, or else its most used value."""
        chosen: list[Value] = []
        for values in zip(*(row.noise_parameters for row in rows), strict=False):
            numbers = [value for value in values if isinstance(value, float)]
            typical = len(numbers) == len(values)
            chosen.append(statistics.median_low(numbers) if typical else Counter(values).most_common(1)[0][0])
            if len(set(values)) > 1:
                self._note(name, "The noise of {} differs between measurements. A typical value is kept.")
        return chosen

    def _spread(self, name: str, formula: Node, sd: Node, sizes: list[float]) -> Node:
        """The sd in terms of the factors and ``mean``, for the draft's family of noise."""
        observable, draft = self._petab.observables[name], self._draft
        formula, sd = (substitute(f, lambda n: self._constants.get(n, n)) for f in (formula, sd))
        sd = substitute(_by_mean(sd, formula, "mean"), lambda n: "mean" if n == name else n)
        is_useless = isinstance(sd, float) and not 0 < sd < math.inf
        if is_useless or not set(names(sd)) <= {"mean", *draft.factors}:
            self._note(name, "The noise of {} cannot be stated by the mean alone. Its sd is a GUESS: set it.")
            return _GUESSED_SHARE * (1 if draft.family == "lognormal" else statistics.median(sizes))
        if observable.distribution == "laplace":
            self._note(name, "The Laplace noise of {} is taken as normal, with the same variance.")
            sd = apply("*", math.sqrt(2), sd)
        if observable.scale == "log10":
            sd = apply("*", math.log(10), sd)
        if observable.scale != "lin" and draft.family == "normal":
            self._note(
                name,
                "A problem has one family of noise, so the lognormal noise of {} is taken as normal, with an "
                "sd in proportion to the mean, or to the smallest measurement if that is larger.",
            )
            sd = apply("*", sd, apply("max", "mean", min(sizes)))
        return sd

    def _note(self, name: str, change: str) -> None:
        changed = self._changes.setdefault(change, [])
        changed += [name] * (name not in changed)


def _placeholders(kind: str, observable: str, values: Sequence[Value]) -> dict[str, Node]:
    return {f"{kind}Parameter{number}_{observable}": value for number, value in enumerate(values, 1)}


def _by_mean(sd: Node, formula: Node, mean: Node) -> Node:
    """``sd`` with ``mean`` in place of ``formula``.

    An sd often uses the observable without its scale and offset, so these are peeled off in turn.
    """
    sd = _replaced(sd, formula, mean)
    if isinstance(formula, Operation) and len(formula.operands) == 2:
        first, second = formula.operands
        inner, number = (second, first) if isinstance(first, float) else (first, second)
        if isinstance(number, float) and formula.name == "+":
            return _by_mean(sd, inner, minus(mean, number))
        if isinstance(number, float) and number and formula.name == "*":
            return _by_mean(sd, inner, apply("/", mean, number))
        if isinstance(second, float) and formula.name == "/":
            return _by_mean(sd, first, apply("*", mean, second))
    return sd


def _replaced(node: Node, old: Node, new: Node) -> Node:
    if node == old and not isinstance(old, float):
        return new
    if not isinstance(node, Operation):
        return node
    return apply(node.name, *(_replaced(operand, old, new) for operand in node.operands))
