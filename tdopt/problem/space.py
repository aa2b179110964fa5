"""Factors, and the space of experiments that they span."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import assign, describe, interval, named, number, one_of, positive, table
from tdopt.errors import InputError, suggestion, within
from tdopt.numerics.arrays import Array
from tdopt.problem.constraints import Constraint


@dataclass(frozen=True)
class Range:
    """A factor that takes any value from ``low`` to ``high``.

    ``step`` is the instrument's resolution: run sheets use its whole multiples.
    """

    low: float
    high: float
    step: float | None = None

    def __post_init__(self) -> None:
        low, high = interval((self.low, self.high), "range")
        assign(self, low=low, high=high, step=None if self.step is None else positive(self.step, "step"))


@dataclass(frozen=True, init=False)
class Levels:
    """A factor that takes only the listed values."""

    values: tuple[float, ...]

    def __init__(self, values: Iterable[float]) -> None:
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"needs a list of levels, not {values!r}.")
        levels = sorted({number(value, "level") for value in values})
        if not levels:
            raise InputError("needs at least one level.")
        assign(self, values=tuple(levels))

    @property
    def low(self) -> float:
        return self.values[0]

    @property
    def high(self) -> float:
        return self.values[-1]


Factor = Range | Levels


def _factor(entry: Any) -> Factor:
    if isinstance(entry, Range | Levels):
        return entry
    if not isinstance(entry, Mapping):
        if isinstance(entry, list | tuple) and len(entry) > 2:
            raise InputError(f"has {len(entry)} numbers. Write [low, high], or {{levels: [...]}} for a list.")
        return Range(*interval(entry, "range"))
    for key in entry:
        with within(key, subject="has an"):
            one_of(key, ("levels", "range", "step"), "key")
    if set(entry) == {"levels"}:
        return Levels(entry["levels"])
    if "levels" in entry or "range" not in entry:
        raise InputError("needs either 'levels', or 'range' with an optional 'step'.")
    return Range(*interval(entry["range"], "range"), entry.get("step"))


@dataclass(frozen=True, init=False, eq=False)
class Space:
    """The experiments that can be run: the factors' box or a list of candidates, less what is constrained."""

    factors: Mapping[str, Factor]
    constraints: tuple[Constraint, ...]
    candidates: Array | None

    def __init__(
        self,
        factors: Mapping[str, Any] | None,
        constraints: Iterable[str | Callable[..., Any]] = (),
        candidates: Any = None,
    ) -> None:
        parsed = {}
        with within("factors"):
            for name, entry in named({} if factors is None else factors, "factors").items():
                with within(name, subject=f"factor '{name}':"):
                    parsed[name] = _factor(entry)
        points = None
        if candidates is not None:
            with within("candidates"):
                columns = table(candidates, "the list of candidates")
                parsed = parsed or {name: Levels(np.unique(c).tolist()) for name, c in columns.items()}
                points = _stack(columns, parsed, "the list of candidates")
        if not parsed:
            raise InputError("a problem needs at least one factor, such as x: [0, 10].", ("factors",))
        if len(parsed) > limits.FACTORS:
            raise InputError(f"{len(parsed)} factors are above the limit of {limits.FACTORS}.", ("factors",))
        checked = []
        if isinstance(constraints, str) or callable(constraints):
            constraints = [constraints]
        for index, constraint in enumerate(constraints):
            with within("constraints", index, subject=f"constraint {index + 1}"):
                checked.append(Constraint(constraint, tuple(parsed)))
        assign(self, factors=parsed, constraints=tuple(checked), candidates=points)
        size = math.prod(len(f.values) for f in parsed.values() if isinstance(f, Levels))
        if points is None and size > limits.LATTICE_POINTS:
            shown = f"{size:,}" if size < 1e15 else f"about 1e{math.log10(size):.0f}"
            raise InputError(
                f"the levels combine to {shown} points, above the limit of {limits.LATTICE_POINTS:,}. "
                "Give some factors as ranges.",
                ("factors",),
            )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.factors)

    @property
    def finite(self) -> bool:
        """Whether the experiments can be listed."""
        return self.candidates is not None or all(isinstance(f, Levels) for f in self.factors.values())

    def point(self, row: Array) -> dict[str, float]:
        """A row of settings, by factor name."""
        return dict(zip(self.factors, row.tolist(), strict=True))

    def rows(self, columns: Mapping[str, Array], what: str) -> Array:
        """Columns by name as rows in the factors' order. Each setting must be one that its factor takes."""
        return _stack(columns, self.factors, what)


def _stack(columns: Mapping[str, Array], factors: Mapping[str, Factor], what: str) -> Array:
    for name in columns:
        if name not in factors:
            raise InputError(f"{what} names '{name}', which is not a factor. {suggestion(name, factors)}")
    for name, factor in factors.items():
        if name not in columns:
            raise InputError(f"{what} has no column for the factor '{name}'.")
        column, slack = columns[name], 1e-9 * max(abs(factor.low), abs(factor.high))
        wrong = (column < factor.low - slack) | (column > factor.high + slack)
        allowed = f"outside [{factor.low:g}, {factor.high:g}]"
        if isinstance(factor, Levels):
            levels = np.array(factor.values)
            above = levels[np.searchsorted(levels, column - slack).clip(max=len(levels) - 1)]
            wrong, allowed = np.abs(above - column) > slack, "not one of its levels"
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(f"{what}, row {row + 1}: {describe({name: column[row]})} is {allowed}.", (row,))
    return np.column_stack([columns[name] for name in factors])
