"""A space's constraints, compiled: by how much many points at once exceed them."""

import casadi
import numpy as np

from tdopt.errors import within
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.space import Space
from tdopt.symbolic.casadi_ops import algebra
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.translate import Translator


def compiled_excesses(space: Space) -> tuple[Kernel, Array]:
    """All excesses with their slopes, and the index of the constraint behind each."""
    factors, x = symbols(space.names), casadi.SX.sym("x", len(space.names))
    translate = Translator(algebra(), zip(factors.values(), casadi.vertsplit(x), strict=True))
    with within("constraints", subject="a constraint"):
        rows = [[translate(each) for each in own.excesses(factors)] for own in space.constraints]
    excesses = casadi.SX(casadi.vertcat(*(each for own in rows for each in own)))
    owners = np.repeat(np.arange(len(rows)), [len(own) for own in rows])
    return Kernel(x, [excesses, casadi.jacobian(excesses, x)]), owners
