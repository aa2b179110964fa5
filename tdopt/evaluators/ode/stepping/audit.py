"""Whether a solution of an element's collocation equations is close to that of the ODE."""

from functools import cache
from typing import Any

import casadi
import numpy as np
from casadi import SX, fabs, fmax, if_else, logic_and, mtimes

from tdopt.evaluators.ode.collocation import tableau
from tdopt.evaluators.ode.model.schedule import INSIDE
from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.evaluators.ode.stepping.coupled import Coupled
from tdopt.evaluators.ode.stepping.newton import Newton
from tdopt.symbolic.programs.program import Program

#: Over an element, a mode may grow by about e to this power. Collocation would damp a much faster one.
_GROWTH = 4.0
#: A state has only just appeared if it grows by the first factor in the later part of an element, or over
#: an element that is shorter than the second share of its segment.
_APPEARING, _FLEETING = 10.0, 1e-9
#: In a smooth solution, the error is above this share of the roughness, if there are more than a few points.
_ROUGHNESS, _FEW_POINTS = 0.005, 4
#: The share of a rate's terms that is rounding, and that of a state's floor below which its sign is.
_ROUNDING, _NO_SIGN = 1e-15, 1e-25
#: Within this share of its floor, a state may be on the wrong side of 0 by an error of the mesh.
_OVERSHOOT = 1e-2


class Audit:
    """Sets ``error``, the estimated error over that allowed, and ``suspect`` if the solution may be false.

    The estimate is of the polynomial P throughout the element, since samples are read from it. Its defect
    d = h·f(P) - P' drives the error e by e' = h·J·e + d, so e is about (shift·I - h·J)⁻¹·d, for stiff
    states too. The defect is taken between two points, and at the start, which no point sees.

    Where J changes vastly within the element, as when saturated kinetics run dry, that estimate can hide a
    jump. The size of P's highest term, its *roughness*, shows one whatever J is.
    """

    def __init__(self, program: Program, system: OdeSystem, newton: Newton) -> None:
        self._program, self._system, self._newton = program, system, newton
        self._probes = _probes(newton.scheme.count)
        count = system.state_count
        program.declare(probes=(count, 2), defects=(count, 2), probe_speeds=(count, 2), probe_clocks=(2, 2))
        program.declare(forced=program.constants(system.forced)[:, None])
        program.declare(sides=(count, 1), homes=(count, 1), astray=1)
        program.declare(roughness=(count, 1), error=1, suspect=1, crossed=(count, 1), any_crossed=1)

    def take(self) -> None:
        p, newton = self._program, self._newton
        p.do(read_clock, point=p.constants(self._probes.positions)[:, None], clocks="probe_clocks")
        p.do(self._probes.probe)
        p.do(self._system.rates, clock="probe_clocks", at=p["probes"].T, speed=p["probe_speeds"].T)
        p.do(self._probes.defect)
        for k, defects in enumerate(p["defects"].T):
            if isinstance(newton, Coupled):
                # Beside a root, the slopes at the middle say nothing about those at a probe.
                newton.factorise_shifted(p["probe_clocks"][k], p["probes"][:, k])
            newton.shifted.solve(defects[:, None])
        p.set(error=0, suspect=0, any_crossed=0)
        p.do(_weigh, pivots=newton.shifted.diagonal[:, :1], least=p.constants(newton.shift - _GROWTH))
        with p.when("any_crossed"):
            self._look_for_leaps()
        if self._system.has_poles:
            p.set(astray=0)
            p.do(_strays)
            with p.when("astray"):
                p.do(self._system.seek_pole, clock="clocks", at=p["stages"].T, homes=p["homes"].ravel())

    def _look_for_leaps(self) -> None:
        """Suspect a state that has changed sign and runs on, though its rate at 0 would not carry it across.

        Saturated kinetics such as ``-V*S/(K + S)`` have such a false solution beyond the pole. It can be
        reached in two steps, the first a tiny overshoot, so ``sides`` keeps each state's rightful sign.
        """
        p = self._program
        ends, at, speed = p["stages"][:, -1:], p["probes"][:, :1], p["probe_speeds"][:, :1]
        # The speeds at hand are from before Newton's last step, which beside a root may have changed sides.
        p.do(self._system.rates, clock=p["clocks"][-1], at=ends.T, speed=speed.T)
        p.do(_at_zero, end=ends, speed=speed, at=at)
        p.do(self._system.rates, clock=p["clocks"][-1], at=at.T, speed=speed.T)
        p.do(_has_leapt, end=ends, speed=speed)


class _Probes:
    """Rules for one state, at the element's start and in the widest gap between its points."""

    def __init__(self, points: int) -> None:
        scheme = tableau(points)
        nodes = np.r_[0, scheme.points]
        widest = np.diff(nodes).argmax()
        self.positions = np.array([0, nodes[widest : widest + 2].mean()])
        self._values = np.array([scheme.weights(position) for position in self.positions])
        # A complex step gives the derivative to rounding.
        self._slopes = (
            np.array([scheme.weights(position + 1e-30j) for position in self.positions]).imag * 1e30
        )
        # For a smooth solution the defect is a multiple of this polynomial, so both probes tell the same.
        shape = np.abs(np.prod(self.positions[:, None] - scheme.points, axis=1))
        self._start_weight = shape[1] / shape[0]
        # How far P is, at the start, from the polynomial of one degree less through the points.
        gaps = scheme.points[:, None] - scheme.points + np.eye(points)
        self._highest = scheme.points.prod() / scheme.points / gaps.prod(axis=1) * (points > _FEW_POINTS)

    def probe(self, states: SX, increments: SX) -> dict[str, Any]:
        inside = states + mtimes(self._values[1:], increments)
        return {
            "probes": casadi.vertcat(states, inside),
            "defects": mtimes(self._slopes, increments),
            "roughness": _ROUGHNESS * fabs(casadi.dot(self._highest, increments)),
        }

    def defect(self, probe_speeds: SX, defects: SX) -> dict[str, Any]:
        first, inside = casadi.vertsplit(probe_speeds - defects)
        # A rate may be infinite at the start, as 1/sqrt(t) is.
        first = if_else(fabs(first) < casadi.inf, self._start_weight * first, 0)
        return {"defects": casadi.vertcat(first, inside)}


def read_clock(point: SX, position: SX, step: SX, begin: SX, span: SX) -> dict[str, Any]:
    """The time at a ``point`` of the element, and the same kept off the ends of the segment."""
    share = position + point * step
    inside = casadi.fmin(fmax(share, INSIDE), 1 - INSIDE)
    return {"clocks": begin + span * casadi.vertcat(share, inside)}


@cache
def _probes(points: int) -> _Probes:
    return _Probes(points)


def _weigh(
    defects: SX,
    roughness: SX,
    probes: SX,
    step: SX,
    forced: SX,
    states: SX,
    sides: SX,
    stages: SX,
    speeds: SX,
    scales: SX,
    floors: SX,
    flows: SX,
    peaks: SX,
    sizes: SX,
    pivots: SX,
    least: SX,
    tolerance: SX,
    error: SX,
    suspect: SX,
    any_crossed: SX,
) -> dict[str, Any]:
    """Add one state to the verdicts.

    A state of unknown size that has only just appeared is excused: a power of time looks the same at every
    length. Not so if it is ``forced`` by the time, since a pulse may be setting in.
    A mode that grows too fast leaves a small or negative pivot, of which ``pivots`` is the reciprocal.
    """
    end = stages[-1]
    share = fmax(casadi.norm_inf(defects), roughness) / (tolerance * scales + _ROUNDING * flows)
    earlier = if_else(step < _FLEETING, peaks, fmax(peaks, fabs(if_else(forced, end, probes[1]))))
    counts = casadi.logic_or(sizes > 0, _APPEARING * earlier >= fabs(end))
    sides = if_else(
        casadi.logic_or(sides == 0, fabs(states) > _OVERSHOOT * floors), casadi.sign(states), sides
    )
    crossed = logic_and(logic_and(sides * end < 0, speeds[-1] * end > 0), fabs(end) > _NO_SIGN * floors)
    return {
        "error": fmax(error, if_else(counts, share, 0)),
        "suspect": casadi.logic_or(suspect, casadi.logic_or(pivots < 0, pivots * least > 1)),
        "sides": sides,
        "crossed": crossed,
        "any_crossed": casadi.logic_or(any_crossed, crossed),
    }


def _strays(states: SX, stages: SX, floors: SX, homes: SX, astray: SX) -> dict[str, Any]:
    """Whether a state leaves its home: the side of 0 on which it last was by more than an overshoot."""
    homes = if_else(fabs(states) > _OVERSHOOT * floors, casadi.sign(states), homes)
    first = if_else(states == 0, stages[0], states)
    side = if_else(homes == 0, casadi.sign(first), homes)
    return {"homes": side, "astray": casadi.logic_or(astray, casadi.mmin(side * stages) < 0)}


def _at_zero(end: SX, speed: SX, crossed: SX) -> dict[str, Any]:
    crossed = logic_and(crossed, speed * casadi.sign(end) > 0)
    return {"at": if_else(crossed, 0, end), "crossed": crossed}


def _has_leapt(end: SX, speed: SX, crossed: SX, sides: SX, suspect: SX) -> dict[str, Any]:
    carried = logic_and(crossed, speed * casadi.sign(end) > 0)
    return {"suspect": casadi.logic_or(suspect, crossed - carried), "sides": if_else(carried, -sides, sides)}
