"""What every compiled model offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from tdopt.numerics.arrays import Array

Kind = Literal["algebraic", "ode", "implicit", "black box"]


class Evaluator(ABC):
    """A model's responses at many rows at once.

    A row holds the problem's factors in order, then the parameters named in ``free``, in natural units.
    The other parameters are constants. Responses come in the problem's order, and are NaN or infinite
    where the model fails: nothing is raised or printed. A row's answer does not depend on its batch.
    Evaluators can be pickled with cloudpickle, and called from several threads.
    """

    kind: Kind
    free: tuple[str, ...]
    #: For each of ``free``, whether it belongs to one set in which all responses are jointly affine.
    linear: Array
    #: Microseconds for one row's values, estimated from the model's size and never from a clock.
    cost: float
    #: The relative noise in the values. Above 1e-13, the slopes are too rough to difference again.
    precision: float = 1e-15
    #: Calls to a black box, and how many of them failed.
    calls: int = 0
    failures: int = 0
    #: Why a black box last failed, and where.
    last_failure: str = ""

    @abstractmethod
    def values(self, rows: Array) -> Array:
        """The responses, shaped (row, response)."""

    @abstractmethod
    def slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        """The responses, and their derivatives by ``columns`` of the rows: (row, response, column)."""

    @abstractmethod
    def embed(self, block: Any, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The responses as Pyomo expressions of ``scope``, which holds the factors and ``free``.

        An entry of ``scope`` is a float or a Pyomo expression with a value. States and their equations
        go on the empty ``block``, initialised at the solution for those values.
        """

    def embed_samples(self, block: Any, scopes: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """As ``embed``, for the samples of one run: ``scopes`` differ only in the sampled factor."""
        from pyomo.core import Block

        block.samples = Block(range(len(scopes)))
        return [self.embed(block.samples[index], scope) for index, scope in enumerate(scopes)]

    def cost_of_samples(self, count: int, factor: str) -> float:
        """Microseconds for the values of ``count`` rows that differ only in ``factor``."""
        return count * self.cost

    def breaks(self, rows: Array) -> Array:
        """The times at which the responses may jump or kink in any of ``rows``, in rising order."""
        return np.empty(0)

    @property
    def offsets(self) -> Array:
        """For each of ``free``, whether it is known to add a term that no other parameter affects."""
        return self.linear & False

    def denominators(self, rows: Array) -> Array:
        """What the responses divide by, shaped (row, denominator): a change of sign may hide a pole."""
        return rows[:, :0]

    def adapted(self, rows: Array, accuracy: Array) -> "Evaluator":
        """This model on a mesh that aims at an absolute ``accuracy`` for each response on ``rows``.

        The mesh is never coarser than this one's. A model without an automatic mesh returns itself.
        """
        return self

    def finer(self) -> "Evaluator | None":
        """This model with every element of its automatic mesh halved. None if it has no such mesh."""
        return None

    @property
    def mesh(self) -> dict[str, Any] | None:
        """The ``scheme``, ``elements`` and ``points`` in use, if the model is discretised here."""
        return None
