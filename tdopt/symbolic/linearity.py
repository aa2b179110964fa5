"""Which parameters enter a model linearly, read from the structure of its expressions."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.symbolic.translate import FUNCTIONS, Algebra, Translator


class _Term:
    """An expression reduced to the set of parameters that it ``uses``.

    A product notes in the shared matrix ``clashes`` each pair of parameters that it multiplies. An expression
    is jointly affine in a set of parameters if no two of them clash, nor one with itself.
    """

    def __init__(self, uses: frozenset[int], clashes: Array) -> None:
        self.uses = uses
        self.clashes = clashes

    def __add__(self, other: Any) -> "_Term":
        return _Term(self.uses | other.uses, self.clashes) if isinstance(other, _Term) else self

    def __mul__(self, other: Any) -> "_Term":
        if isinstance(other, _Term):
            for index in self.uses:
                self.clashes[index, list(other.uses)] = self.clashes[list(other.uses), index] = True
        return self + other

    def __neg__(self) -> "_Term":
        return self

    def __lt__(self, other: Any) -> "_Term":
        return _bent(self + other)

    __radd__, __rmul__ = __add__, __mul__
    __le__ = __gt__ = __ge__ = __lt__


def _bent(term: Any) -> Any:
    """Any nonlinear function of ``term``. Like a square, it makes all of the term's parameters clash."""
    return term * term


_STRUCTURE = Algebra(
    dict.fromkeys(FUNCTIONS, _bent),
    power=lambda base, exponent: base if exponent == 1.0 else _bent(base + exponent),
    divide=lambda above, below: above * _bent(below),
    choose=lambda condition, then, otherwise: _bent(condition) + then + otherwise,
)


def linear_parameters(expressions: Iterable[Any], parameters: Sequence[Any], others: Iterable[Any]) -> Array:
    """A maximal set of ``parameters``, as a mask, in which all ``expressions`` are jointly affine.

    ``others`` are the remaining variables. In V K x, either V or K is linear but not both: parameters are
    taken greedily, those with the fewest clashes first.
    """
    clashes = np.zeros((len(parameters), len(parameters)), dtype=bool)
    leaves = [(leaf, _Term(frozenset({index}), clashes)) for index, leaf in enumerate(parameters)]
    translate = Translator(_STRUCTURE, leaves + [(leaf, _Term(frozenset(), clashes)) for leaf in others])
    for expression in expressions:
        translate(expression)
    linear, possible = np.zeros(len(parameters), dtype=bool), ~clashes.diagonal()
    for index in np.argsort(clashes[:, possible].sum(axis=1), kind="stable"):
        linear[index] = possible[index] and not clashes[index, linear].any()
    return linear
