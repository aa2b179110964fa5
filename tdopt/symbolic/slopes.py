"""Symbolic derivatives that stay finite where a part of a formula overflows and the whole does not."""

from collections.abc import Iterable
from dataclasses import replace

import casadi

from tdopt.symbolic.casadi_ops import Power, algebra, power
from tdopt.symbolic.translate import Algebra

_LARGEST_EXPONENT = 709.78
_FORWARD = {"allow_reverse": False}


def guarded_algebra(power: Power = power, divide: Power = casadi.rdivide) -> Algebra:
    """CasADi's operations, with an exponential whose slope is 0 once it has overflowed."""
    plain = algebra(power, divide)
    guarded = {"exp": lambda x: casadi.if_else(x > _LARGEST_EXPONENT, casadi.inf, casadi.exp(x))}
    return replace(plain, functions={**plain.functions, **guarded})


def forward_jacobian(
    outputs: casadi.SX, inputs: casadi.SX, columns: Iterable[int] | None = None
) -> casadi.SX:
    """The slopes by ``columns`` of ``inputs``, or by all.

    They are taken in forward mode, where a branch that is not chosen cannot pass on its NaN.
    """
    if columns is None:
        return casadi.jacobian(outputs, inputs, _FORWARD)
    slopes = [casadi.jacobian(outputs, inputs[column], _FORWARD) for column in columns]
    return casadi.horzcat(casadi.SX(outputs.numel(), 0), *slopes)


def finite_or_zero(matrix: casadi.SX) -> casadi.SX:
    """``matrix`` with 0 for each entry that is not finite, and with the same sparsity."""
    if not matrix.nnz():
        return matrix
    entries = casadi.vec(matrix.nz[:])
    kept = casadi.densify(casadi.if_else(casadi.fabs(entries) < casadi.inf, entries, 0))
    return casadi.SX(matrix.sparsity(), kept)
