"""The space of experiments that the factors span."""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import assign, named
from tdopt.errors import InputError, within
from tdopt.formulas.formula import Formula
from tdopt.formulas.levels import level_numbers
from tdopt.numerics.arrays import Array
from tdopt.problem.constraints import Constraint, Order
from tdopt.problem.factors import Factor, FixedSamples, Levels, Range, factor_from, plain
from tdopt.problem.sampling import Sampling
from tdopt.problem.settings import as_rows, factor_of_column, settings_table

__all__ = ["Factor", "Levels", "Range", "Space"]

#: Runs whose samples are chosen among levels are listed up to this many. Beyond it, a search that uses
#: the order of the samples is faster.
_MOST_LISTED_RUNS = 2_000


@dataclass(frozen=True, init=False, eq=False)
class Space:
    """The runs that can be made: the factors' box or a list of candidates, less what is constrained.

    A run is a row of numbers, with a column for each entry of ``factors``. Chosen samples ``t`` have the
    columns ``t_1``, ``t_2`` and so on, kept in order by the last of the ``constraints``. Fixed samples have
    none. An input ``u`` has the columns ``u_1``, ``u_2`` and so on, and its times in ``switches``.
    ``origins`` names the declared factor of each column.
    """

    factors: Mapping[str, Factor]
    constraints: tuple[Constraint, ...]
    candidates: Array | None
    sampling: Sampling | None
    switches: Mapping[str, tuple[float, ...]]
    origins: Mapping[str, str]

    def __init__(
        self,
        factors: Mapping[str, Any] | None,
        constraints: Iterable[str | Callable[..., Any]] = (),
        candidates: Any = None,
    ) -> None:
        assign(self, factors={}, origins={}, switches={}, sampling=None, candidates=None, constraints=())
        with within("factors"):
            declared = named({} if factors is None else factors, "factors")
            for name, entry in declared.items():
                with within(name, subject=f"factor '{name}':"):
                    self._add(name, factor_from(entry), declared)
        if candidates is not None:
            with within("candidates"):
                columns = settings_table(candidates, "the list of candidates")
                if not self.factors:
                    for name, column in columns.items():
                        self._add(name, factor_of_column(column), columns)
                assign(self, candidates=self.rows(columns, "the list of candidates"))
        if isinstance(constraints, str) or callable(constraints):
            constraints = [constraints]
        self._check_size()
        checked = []
        for index, constraint in enumerate(constraints):
            with within("constraints", index, subject=f"constraint {index + 1}"):
                checked.append(Constraint(constraint, self.names, self.level_numbers))
        assign(self, constraints=(*checked, *self._order()))

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of a design."""
        return tuple(self.factors)

    @property
    def finite(self) -> bool:
        """Whether the runs can be listed."""
        if self.candidates is not None:
            return True
        if not all(isinstance(factor, Levels) for factor in self.factors.values()):
            return False
        sampling = self.sampling
        if sampling is None or len(sampling.columns) < 2:
            return True
        return self._combinations() * sampling.schedules <= _MOST_LISTED_RUNS

    @property
    def levels(self) -> dict[str, Any]:
        """The levels, as names or else as numbers, of each column and each declared factor that has some."""
        factors = {**self.factors, **{self.origins.get(name, name): f for name, f in self.factors.items()}}
        if self.sampling:
            factors[self.sampling.name] = self.sampling.factor
        return {name: f.names or f.values for name, f in factors.items() if isinstance(f, Levels)}

    @property
    def level_names(self) -> dict[str, tuple[str, ...]]:
        """Those of the ``levels`` that are names."""
        return {name: levels for name, levels in self.levels.items() if isinstance(levels[0], str)}

    @property
    def level_numbers(self) -> dict[str, float]:
        """What a formula's scope needs to test for named levels, as in ``variant == "B"``."""
        return level_numbers(self.level_names)

    @property
    def time_columns(self) -> list[int]:
        """The indices of the columns that hold chosen samples."""
        return list(range(self._place, self._place + len(self.sampling.columns))) if self.sampling else []

    @property
    def per_sample(self) -> "Space":
        """The space of single samples, in which the sampled factor is an ordinary column.

        It keeps the constraints that do not concern the samples' times.
        """
        sampling = self.sampling
        if sampling is None:
            return self
        names, listed = self._sample_names, self.candidates
        return self._unsampled(
            {name: sampling.factor if name == sampling.name else self.factors[name] for name in names},
            None if listed is None else np.unique(self.samples(listed).reshape(-1, len(names)), axis=0),
        )

    @property
    def without_times(self) -> "Space":
        """The space of a run's other settings, with the constraints that concern them alone."""
        times = self.sampling.columns if self.sampling else ()
        return self._unsampled({name: f for name, f in self.factors.items() if name not in times}, None)

    @property
    def sample_width(self) -> int:
        """The number of columns in ``per_sample``."""
        return len(self._sample_names) if self.sampling else len(self.factors)

    def times(self, rows: Array) -> Array:
        """The values of the sampled factor in each run (run, sample)."""
        assert self.sampling is not None
        if self.sampling.fixed:
            return np.broadcast_to(self.sampling.fixed, (len(rows), self.sampling.count))
        return rows[:, self.time_columns]

    def samples(self, rows: Array) -> Array:
        """Each run as rows of ``per_sample`` (run, sample, column). Further columns of ``rows`` are kept."""
        if self.sampling is None:
            return rows[:, None]
        return self.at_times(rows, self.times(rows))

    def at_times(self, rows: Array, times: Array) -> Array:
        """Like ``samples``, as if the runs were sampled at ``times``: one list for all, or one for each."""
        assert self.sampling is not None
        place, chosen = self._place, len(self.sampling.columns)
        expanded = np.empty((len(rows), times.shape[-1], rows.shape[1] - chosen + 1))
        expanded[..., :place] = rows[:, None, :place]
        expanded[..., place] = times
        expanded[..., place + 1 :] = rows[:, None, place + chosen :]
        return expanded

    def sample_scopes(self, scope: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Like ``samples``, for one run whose columns are given by name, as numbers or expressions."""
        sampling = self.sampling
        if sampling is None:
            return [dict(scope)]
        settings = {name: value for name, value in scope.items() if name not in sampling.columns}
        times = sampling.fixed or [scope[name] for name in sampling.columns]
        return [settings | {sampling.name: time} for time in times]

    def inputs_at(self, time: str) -> dict[str, Formula]:
        """Each switched input as a formula: the value that is in force at the factor ``time``."""
        formulas = {}
        for name, switches in self.switches.items():
            earlier = "".join(f"if({time} < {at!r}, {name}_{k + 1}, " for k, at in enumerate(switches))
            formulas[name] = Formula(f"{earlier}{name}_{len(switches) + 1}{')' * len(switches)}")
        return formulas

    def scope(self, row: Array) -> dict[str, float]:
        """A row by column, as the numbers that models compute with."""
        return dict(zip(self.factors, row.tolist(), strict=True))

    def point(self, row: Array) -> dict[str, Any]:
        """A row by column, as users see it: a named level is its name."""
        point: dict[str, Any] = self.scope(row)
        for name, factor in self.factors.items():
            if isinstance(factor, Levels) and factor.names:
                point[name] = factor.names[round(point[name])]
        return point

    def rows(self, columns: Mapping[str, Array], what: str) -> Array:
        """Columns as users write them, as rows. The samples of each run are put in rising order."""
        rows, times = as_rows(columns, self.factors, what), self.time_columns
        rows[:, times] = np.sort(rows[:, times], axis=1)
        return rows

    def for_correlated_errors(self) -> "Space":
        """This space with no two samples of a run at one time, where their errors would be the same."""
        if self.sampling is None:
            raise InputError(
                "the noise has a correlation_time, which ties the samples of one run, but no factor has "
                "samples. Give one some, such as t: {range: [0, 10], samples: 3}.",
                ("noise", "correlation_time"),
            )
        space = copy(self)
        assign(space, sampling=self.sampling.apart())
        own = [each for each in self.constraints if not isinstance(each, Order)]
        assign(space, constraints=(*own, *space._order()))
        return space

    @property
    def _place(self) -> int:
        """Where the sampled factor stands among the columns of a sample: where it was declared."""
        return int(vars(self)["_sampled_at"])

    @property
    def _sample_names(self) -> list[str]:
        assert self.sampling is not None
        names = [name for name in self.factors if name not in self.sampling.columns]
        return [*names[: self._place], self.sampling.name, *names[self._place :]]

    def _unsampled(self, factors: Mapping[str, Factor], candidates: Array | None) -> "Space":
        space = copy(self)
        assign(space, factors=factors, candidates=candidates, sampling=None)
        assign(space, origins={name: self.origins.get(name, name) for name in factors})
        assign(space, constraints=tuple(c for c in self.constraints if set(c.names) <= set(factors)))
        return space

    def _add(self, name: str, factor: Factor | FixedSamples, declared: Iterable[str]) -> None:
        """Give the space the columns of one declared factor."""
        columns: tuple[str, ...] = (name,)
        if self.sampling and self.sampling.name == name:
            raise InputError(f"has a column '{name}', whose samples are fixed. Remove it.")
        if sampling := Sampling.of(name, factor):
            if self.sampling:
                raise InputError(
                    f"has samples, and so has '{self.sampling.name}'. Only one factor can.", ("samples",)
                )
            assign(self, sampling=sampling, _sampled_at=len(self.factors))
            columns = sampling.columns
        if isinstance(factor, FixedSamples):
            return
        if factor.switches:
            assign(self, switches={**self.switches, name: factor.switches})
            columns = tuple(f"{name}_{k + 1}" for k in range(len(factor.switches) + 1))
        for column in columns:
            if column != name and column in declared:
                raise InputError(f"names one of its values '{column}', which is a factor too. Rename one.")
        own = factor if columns == (name,) else plain(factor)
        assign(self, factors={**self.factors, **dict.fromkeys(columns, own)})
        assign(self, origins={**self.origins, **dict.fromkeys(columns, name)})

    def _order(self) -> list[Order]:
        sampling = self.sampling
        return [Order(*pair, sampling.least_gap) for pair in pairwise(sampling.columns)] if sampling else []

    def _combinations(self) -> int:
        """In how many ways the levels combine, the samples aside."""
        times = self.sampling.columns if self.sampling and self.sampling.count > 1 else ()
        return math.prod(
            len(f.values) for name, f in self.factors.items() if isinstance(f, Levels) and name not in times
        )

    def _check_size(self) -> None:
        if not self.factors and not self.sampling:
            raise InputError("a problem needs at least one factor, such as x: [0, 10].", ("factors",))
        if len(self.factors) > limits.FACTORS:
            raise InputError(
                f"{len(self.factors)} factors are above the limit of {limits.FACTORS}.", ("factors",)
            )
        size = self._combinations()
        if self.candidates is None and size > limits.LATTICE_POINTS:
            shown = f"{size:,}" if size < 1e15 else f"about 1e{math.log10(size):.0f}"
            raise InputError(
                f"the levels combine to {shown} points, above the limit of {limits.LATTICE_POINTS:,}. "
                "Give some factors as ranges.",
                ("factors",),
            )
