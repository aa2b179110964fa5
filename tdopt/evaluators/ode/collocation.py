"""Radau collocation from pyomo.dae. With one point in each element it is backward Euler."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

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


class Tableau(NamedTuple):
    """An element of length 1: at its ``points``, derivatives are ``matrix @ (states - start)``."""

    points: Array
    matrix: Array


@cache
def tableau(points: int) -> Tableau:
    """The coefficients of the equations that ``discretise`` writes."""
    block = ConcreteModel()
    discretise(block, ["y"], 1, points)
    scheme = block.position.get_discretization_info()
    return Tableau(np.array(scheme["tau_points"][1:]), np.array(scheme["adot"]).T[1:, 1:])
