"""Signs that a solution of an element's collocation equations is far from that of the ODE."""

import casadi
import numpy as np

from tdopt.evaluators.ode.collocation import Tableau
from tdopt.symbolic.linear_systems import eliminate, solve_unrolled

#: Over an element, a mode may grow by about e to this power. Collocation would damp a much faster one.
_GROWTH = 4.0
#: The estimate is of lower order than the method, whose error at this limit is about 1e-3.
_DEFECT = 0.03
#: A state that grows by more than this factor in one element has only just appeared.
_APPEARING = 10.0
_ROUNDING = 1e-12


def grows_too_fast(jacobian: casadi.SX) -> casadi.SX:
    """Whether the rates' ``jacobian``, times the element's length, has a large real eigenvalue.

    The pivots tested are all positive until an eigenvalue of a leading block passes the limit.
    """
    return casadi.mmin(casadi.vertcat(*(row[0, 0] for row in eliminate(_shifted(jacobian))))) <= 0


def misses_start(
    scheme: Tableau,
    start: casadi.SX,
    stages: casadi.SX,
    speed: casadi.SX,
    jacobian: casadi.SX,
    peak: casadi.SX,
) -> casadi.SX:
    """Whether the polynomial through ``stages`` (point, state) leaves ``start`` far from the right ``speed``.

    The defect is filtered as in Hairer and Wanner's RADAU5, so that settled stiff modes do not count.
    Nor do states that have only just appeared, since a power of time looks the same at every length.
    """
    powers = scheme.points[:, None] ** np.arange(1, len(scheme.points) + 1)
    weights = casadi.DM(np.linalg.inv(powers)[0])
    defect = speed - casadi.mtimes(stages.T - casadi.repmat(start, 1, stages.size1()), weights)
    error = casadi.fabs(solve_unrolled(_shifted(jacobian), defect))
    size = casadi.fmax(peak, casadi.fabs(stages[-1, :].T))
    allowed = _DEFECT * size + _ROUNDING * casadi.mtimes(casadi.fabs(jacobian), size)
    return casadi.sum1((error > allowed) * (error < casadi.inf) * (_APPEARING * peak > size)) > 0


def leaps_over_zero(
    start: casadi.SX, end: casadi.SX, speed: casadi.SX, speed_at_zero: casadi.SX, peak: casadi.SX
) -> casadi.SX:
    """Whether a state has changed sign and runs on, though its rate at zero would not carry it across.

    Saturated kinetics such as ``-V*S/(K + S)`` have such a false solution beyond the pole.
    """
    side = casadi.sign(end)
    crossed = (side * start < 0) * (casadi.fabs(end) > _ROUNDING * peak)
    return casadi.sum1(crossed * (side * speed > 0) * (side * speed_at_zero <= 0)) > 0


def _shifted(jacobian: casadi.SX) -> casadi.SX:
    return _GROWTH * casadi.SX.eye(jacobian.size1()) - jacobian
