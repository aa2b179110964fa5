"""The slopes of a trajectory: its collocation equations, differentiated in one direction.

If the inputs p change by the ``seeds`` dp, and the element's length by dh, the slopes S of the states and
dZ of the increments satisfy, at each point,

    dZ·Mᵀ = h·J·(S + dZ) + h·(∂f/∂p)·dp + dh·f.

The time counts as an input, which changes when the ends of the segment move, as with a fitted dose time.
These are Newton's linear equations again, so they are solved with the factors that are at hand.
"""

from typing import Any

import casadi
import numpy as np
from casadi import SX, dot, if_else, logic_and, logic_or

from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.evaluators.ode.stepping import control
from tdopt.evaluators.ode.stepping.coupled import Coupled
from tdopt.evaluators.ode.stepping.newton import Newton, remaining_error
from tdopt.symbolic.programs.program import Program, Slots

#: The iteration ends when the error that remains is below this share of the slopes' scales.
_PRECISION = 1e-10
#: Steps that shrink by less than the first factor are rounding, if they are below the second share or the
#: third times the largest entry of h·J.
_STALLING, _NOISE, _ROUNDING = 0.8, 1e-6, 1e-14
_MOST_ITERATIONS = 60
#: States at rest wait for their slopes for at most so many times the length of a run.
_LONGEST_SETTLING = 1e8


class Direction:
    """The variables and steps for the slopes in one direction. They are NaN if the iteration fails."""

    def __init__(self, program: Program, system: OdeSystem, newton: Newton) -> None:
        self._program, self._system, self._newton = program, system, newton
        count, points, new = system.state_count, newton.scheme.count, program.new
        self.seeds, self.end_slope, self.responses = (
            new(system.input_count),
            new(1),
            new(system.response_count),
        )
        self._slopes, self._last = new(count, 1), new(count, points)
        # The slopes take the place of the states in the rules that both use.
        self._as_states: dict[str, Any] = {
            "states": self._slopes,
            "increments": new(count, points),
            "scales": new(count, 1),
        }
        self._as_states |= {"last_increments": self._last, "stages": "slope_stages", "speeds": "slope_speeds"}
        self._segment = {name: new(1) for name in ("begin_slope", "finish_slope", "span_slope")}
        self._segment["time_seed"] = self.seeds[system.time, None]

    @staticmethod
    def declare_shared(program: Program, system: OdeSystem, points: int) -> None:
        """Name the variables that all directions use in turn."""
        shape = (system.state_count, points)
        program.declare(slope_stages=shape, slope_speeds=shape, forcing=shape, clock_slopes=(points, 1))
        program.declare(length_slope=1, share_slope=1, read_slopes=system.state_count, unsettled=1)

    def start(self) -> None:
        self._program.do(self._system.start_slopes, seeds=self.seeds, slope_vector=self._slopes.T)

    def open_segment(self) -> None:
        self._program.do(_open_segment, end_slope=self.end_slope, **self._segment)

    def jump(self, timed_inputs: Slots) -> None:
        seeds = self.seeds.copy()
        seeds[self._system.time] = self._segment["begin_slope"].item()
        self._program.do(
            self._system.jump_slopes,
            timed_inputs=timed_inputs,
            timed_seeds=seeds,
            slope_vector=self._slopes.T,
        )

    def solve(self) -> None:
        """Find the increments' slopes, once the rates have been linearised at every point."""
        p, system, newton, own = self._program, self._system, self._newton, self._as_states
        p.do(_clock_slopes, point=p.constants(newton.scheme.points)[:, None], **self._segment)
        p.do(_stretch, rate=p["rate"].T)
        seeds = np.repeat(self.seeds[:, None], newton.scheme.count, axis=1)
        seeds[system.time] = p["clock_slopes"].ravel()
        rows, columns = system.by_input
        p.do(_add_product, total=p["forcing"][rows], left=p["by_input"].T, right=seeds[columns])
        p.do(control.polynomials(newton.scheme.count).guess, **own)
        p.set(change=0, last_change=0, iterations=0)
        if isinstance(newton, Coupled):
            self._iterate()
            return
        with p.until_not("iterating"):
            self._iterate()
            p.do(_judge)
        with p.when("unsettled"):
            p.copy(own["increments"], np.nan)

    def _iterate(self) -> None:
        p, (rows, columns), own = self._program, self._system.by_state, self._as_states
        p.do(_restart)
        p.do(
            _add_product,
            total=p["slope_speeds"][rows],
            left=p["by_state"].T,
            right=p["slope_stages"][columns],
        )
        p.do(self._newton.basis.residual, **own)
        self._newton.solve_linear()
        p.do(self._newton.basis.update, **own)

    def read(self, timed_inputs: Slots) -> None:
        """The slopes of the responses at a sample."""
        p, observed = self._program, self._system.observed
        p.do(_share_slope, **self._segment)
        own = {"slope": self._slopes, "increments": self._as_states["increments"], "drift": p["drifts"]}
        p.do(
            _read, value=p["read_slopes"][observed, None], **{name: p[x][observed] for name, x in own.items()}
        )
        p.do(
            self._system.respond_slopes,
            timed_inputs=timed_inputs,
            seeds=self.seeds,
            response_slopes=self.responses,
        )

    def note_motion(self) -> None:
        self._program.do(_still_move, **self._as_states)

    def advance(self) -> None:
        self._program.do(control.advance_state, **self._as_states)


def _open_segment(
    end_slope: SX, finish_slope: SX, time_seed: SX, is_last: SX, given: SX, span: SX
) -> dict[str, Any]:
    """The last segment finishes at the sample, and moves with it, on a given mesh or if it has no length."""
    slope = if_else(is_last, if_else(logic_or(given, span == 0), time_seed, 0), end_slope)
    return {"begin_slope": finish_slope, "finish_slope": slope, "span_slope": slope - finish_slope}


def _clock_slopes(point: SX, position: SX, step: SX, begin_slope: SX, span_slope: SX) -> dict[str, Any]:
    return {
        "clock_slopes": begin_slope + (position + point * step) * span_slope,
        "length_slope": step * span_slope,
    }


def _stretch(rate: SX, length_slope: SX) -> dict[str, Any]:
    return {"forcing": if_else(length_slope != 0, length_slope * rate, 0)}


def _restart(forcing: SX) -> dict[str, Any]:
    return {"slope_speeds": forcing}


def _add_product(total: SX, left: SX, right: SX) -> dict[str, Any]:
    return {"total": total + left * right}


def _judge(change: SX, last_change: SX, stiffest: SX, iterations: SX) -> dict[str, Any]:
    change = casadi.sqrt(change)
    stalls = logic_and(change > _STALLING * last_change, iterations > 1)
    noise = logic_and(stalls, change <= _NOISE + _ROUNDING * stiffest)
    unsettled = casadi.logic_not(logic_or(remaining_error(change, last_change) <= _PRECISION, noise))
    return {
        "unsettled": unsettled,
        "iterating": logic_and(unsettled, logic_and(change < casadi.inf, iterations < _MOST_ITERATIONS)),
        "iterations": iterations + 1,
        "last_change": change,
        "change": 0,
    }


def _still_move(increments: SX, scales: SX, stiffest: SX, reached: SX, moving: SX) -> dict[str, Any]:
    """Slopes may take longer to settle than states that start at rest. But they may also never settle."""
    moves = casadi.fabs(increments[-1]) > (control.AT_REST + _ROUNDING * stiffest) * scales
    return {"moving": logic_or(moving, logic_and(moves, reached * control.SETTLING_SPAN < _LONGEST_SETTLING))}


def _share_slope(time_seed: SX, begin_slope: SX, span_slope: SX, share: SX, span: SX) -> dict[str, Any]:
    return {"share_slope": if_else(span > 0, (time_seed - begin_slope - share * span_slope) / span, 0)}


def _read(slope: SX, increments: SX, read_weights: SX, drift: SX, share_slope: SX) -> dict[str, Any]:
    return {"value": slope + dot(read_weights, increments) + drift * share_slope}
