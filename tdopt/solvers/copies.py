"""Many small minimisations of one kind, which a solver in this process takes as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tdopt.numerics.arrays import Array

#: From points (copy, variable) to each copy's objective, gradient, and Hessian or an estimate of it.
Expansion = Callable[[Array], tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False)
class Copies:
    """A row for each copy: its start, its bounds, and the values of the model's mutable parameters.

    The sum of their objectives is minimised. The copies share no variable, so that minimises each, and the
    solver's cost for a call and for an iteration is paid once for all.
    """

    starts: Array
    low: Array
    high: Array
    settings: Array | None = None
    #: Pyomo constraints, and the variables in them that stand for the copies' entries, row by row.
    constraints: Sequence[Any] = ()
    variables: Sequence[Any] = ()

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, chosen: Array) -> "Copies":
        """Some of the copies, which must have no constraints."""
        settings = None if self.settings is None else self.settings[chosen]
        return Copies(self.starts[chosen], self.low[chosen], self.high[chosen], settings)
