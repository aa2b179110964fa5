"""Radau collocation from pyomo.dae. With one point in each element it is backward Euler."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Var
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from tdopt.numerics.arrays import Array


def discretise(block: Any, states: Sequence[str], elements: int, points: int) -> None:
    """Give ``block`` a ``state`` and its ``derivative`` by name and ``position``, linked by collocation.

    Positions count elements, so that each has length 1. pyomo.dae rounds them to six decimals, which
    would merge the points of a short element if they were times.
    """
    block.position = ContinuousSet(initialize=range(elements + 1))
    block.state = Var(list(states), block.position)
    block.derivative = DerivativeVar(block.state, wrt=block.position)
    Collocation_Discretization_Transformation().apply_to(
        block, wrt=block.position, nfe=elements, ncp=points, scheme="LAGRANGE-RADAU"
    )


class Tableau:
    """Radau collocation on an element of length 1, with the coefficients that ``discretise`` writes.

    The solution is a polynomial. Its *increments* are its values at the ``points`` less that at the start,
    and its derivatives at the points are ``matrix @ increments``.
    """

    def __init__(self, count: int) -> None:
        block = ConcreteModel()
        discretise(block, ["y"], 1, count)
        scheme = block.position.get_discretization_info()
        self.count = count
        self.points: Array = np.array(scheme["tau_points"][1:])
        self.matrix: Array = np.array(scheme["adot"]).T[1:, 1:]

    def weights(self, position: Any) -> list[Any]:
        """Lagrange's weights, which turn the increments into that at ``position``: a number or a symbol."""
        nodes = [0.0, *self.points.tolist()]
        gaps = [position - node for node in nodes]
        weights = []
        for k in range(1, len(nodes)):
            others = [j for j in range(len(nodes)) if j != k]
            weights.append(
                math.prod(gaps[j] for j in others) * (1 / math.prod(nodes[k] - nodes[j] for j in others))
            )
        return weights


@cache
def tableau(count: int) -> Tableau:
    """The tableau with ``count`` points."""
    return Tableau(count)
