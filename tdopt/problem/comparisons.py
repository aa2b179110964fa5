"""Which models are to be told apart."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from tdopt.checks import number
from tdopt.errors import InputError, listing, suggestion, within
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.pyomo_model import PyomoModel

Models = Mapping[str, BaseModel]


@dataclass(frozen=True)
class Comparison:
    """The model ``rival`` is fitted to the model ``reference``. ``weight`` defaults to 1/count."""

    reference: str
    rival: str
    weight: float | None = None


def checked_comparisons(given: Iterable[Any] | None, models: Models) -> tuple[Comparison, ...]:
    """The comparisons with their weights. By default the first model is compared with each of the others."""
    first, *others = models
    if given is None and not others:
        return ()
    entries = [(first, other) for other in others] if given is None else list(given)
    if not entries:
        raise InputError("the list of comparisons is empty.", ("comparisons",))
    checked: dict[tuple[str, str], Comparison] = {}
    for index, entry in enumerate(entries):
        with within("comparisons", index, subject=f"comparison {index + 1}"):
            comparison = _comparison(entry, models, 1 / len(entries))
            if (comparison.reference, comparison.rival) in checked:
                raise InputError("repeats an earlier one. Give that one a larger weight instead.")
        _check_reference(comparison.reference, models[comparison.reference])
        _check_rival(comparison.rival, models[comparison.rival])
        checked[comparison.reference, comparison.rival] = comparison
    if not any(comparison.weight for comparison in checked.values()):
        raise InputError("at least one comparison needs a weight above 0.", ("comparisons",))
    return tuple(checked.values())


def _comparison(entry: Any, models: Models, default_weight: float) -> Comparison:
    if isinstance(entry, tuple | list) and len(entry) in (2, 3):
        entry = Comparison(*entry)
    if not isinstance(entry, Comparison):
        raise InputError(f"must be a tdopt.Comparison or a (reference, rival) pair, not {entry!r}.")
    for role, name in (("reference", entry.reference), ("rival", entry.rival)):
        if not isinstance(name, str) or name not in models:
            raise InputError(f"names {name!r}, which is not a model. {suggestion(name, models)}", (role,))
    if entry.reference == entry.rival:
        raise InputError(f"compares '{entry.rival}' with itself.")
    weight = default_weight if entry.weight is None else number(entry.weight, "has a weight that")
    if weight < 0:
        raise InputError(f"has a negative weight, {weight:g}.", ("weight",))
    return Comparison(entry.reference, entry.rival, weight)


def _check_reference(name: str, model: BaseModel) -> None:
    for parameter in model.parameters:
        if parameter not in model.values and not (model.prior and parameter in model.prior.names):
            raise InputError(
                f"model '{name}' is a reference, so its parameter '{parameter}' needs a value. "
                "Write a number, or {value: ..., bounds: [low, high]}.",
                ("models", name, "parameters", parameter),
            )


def _check_rival(name: str, model: BaseModel) -> None:
    if isinstance(model, PyomoModel) and model.unbounded:
        raise InputError(
            f"model '{name}' is a rival, but the bounds of {listing(model.unbounded)} are missing. Write "
            f"tdopt.PyomoModel(model, parameters={{'{model.unbounded[0]}': (low, high)}}) to fit one, "
            "or give it a number to fix it.",
            ("models", name),
        )
