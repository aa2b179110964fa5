"""Rules that choose each element, guess its solution and read samples from it.

Positions and steps are shares of the segment. A trajectory follows the mesh's nodes, and takes shorter steps
only where an element fails the audit. Those steps come from a fixed ladder, so that they do not move when a
parameter changes a little, and the slopes stay those of the values.
"""

import math
from functools import cache
from typing import Any

import casadi
from casadi import SX, dot, fabs, fmax, fmin, if_else, logic_and, logic_not, logic_or, vertcat

from tdopt.evaluators.ode.collocation import tableau

#: Times that differ by less than this share are the same, so that 3·0.1 is a dose at 0.3.
SAME_TIME = 1e-12
#: A model may take this many times the run's length to come to rest.
SETTLING_SPAN = 1e15

#: The factors by which a step may change, and the share of the allowed error at which the next one aims.
_LADDER, _AIM = (1 / 8, 1 / 4, 1 / 2, 2**-0.5, 1, 2**0.5, 2, 4, 8), 0.35
#: A step that took more iterations than the first number grows by the second at most.
_SLOW_GROWTH = ((7, 2.0), (10, 2**0.5), (13, 1.0))
#: A solution that needs steps below this share of the time elapsed is taken to blow up.
_SHORTEST_STEP, _SHORTEST_FIRST_STEP = 1e-11, 1e-40
#: If Newton's method fails on so short a step, states of unknown size take this share of the largest.
_DESPERATE_STEP, _BORROWED = 1e-10, 1e-8
#: Simplified Newton steps may fail so often on elements below this share of the time elapsed.
_MOST_TROUBLES, _TROUBLED_STEP = 3, 1e-2
#: The last polynomial is carried on as a guess if its error would stay below this share of the states.
_USEFUL_GUESS = 0.3
#: At rest, the states change by less than this share over all the time elapsed, but for rounding.
AT_REST, _ROUNDING, _MOST_ROUNDING = 1e-9, 1e-15, 1e-6
#: Each step beside the mesh counts so often while a model settles, since one that never does is common.
_SETTLING_TOLL = 2
#: The continuation on a given mesh gives up at strides below this share of its progress.
_SHORTEST_STRIDE, _MOST_STRIDES = 1e-4, 60


class Polynomials:
    """Rules that use the collocation polynomial with so many ``points``."""

    def __init__(self, points: int) -> None:
        self._scheme = tableau(points)
        self._nodes = [0.0, *self._scheme.points.tolist()]
        self._largest_inside = max(abs(self._shape(k / 50)) for k in range(50))

    def plan(
        self, node_position: SX, position: SX, allowed: SX, last_step: SX, last_error: SX
    ) -> dict[str, Any]:
        """The next step, and its ratio to the last one, or 0 if that is no guide."""
        remaining = node_position - position
        arrives = remaining <= 1.01 * allowed
        step = if_else(arrives, remaining, fmin(allowed, remaining / 2))
        ratio = step / last_step
        useful = last_error * self._shape(1 + ratio) < _USEFUL_GUESS * self._largest_inside
        return {"step": step, "arrives": arrives, "ratio": if_else(useful, ratio, 0)}

    def guess_weights(self, point: SX, ratio: SX) -> dict[str, Any]:
        """The weights that turn the last element's increments into a guess at one ``point`` of this one."""
        *others, last = self._scheme.weights(1 + ratio * point)
        return {"weights": if_else(ratio > 0, vertcat(*others, last - 1), 0)}

    def guess(self, all_weights: SX, last_increments: SX, states: SX, floors: SX) -> dict[str, Any]:
        count = last_increments.numel()
        increments = casadi.mtimes(casadi.reshape(all_weights, count, count).T, last_increments)
        stages = states + increments
        return {
            "increments": increments,
            "stages": stages,
            "scales": fmax(fabs(states), fabs(stages[-1])) + floors,
        }

    def judge(
        self,
        solved: SX,
        suspect: SX,
        error: SX,
        iterations: SX,
        step: SX,
        position: SX,
        node_position: SX,
        arrives: SX,
        whole: SX,
        spare_steps: SX,
        exact: SX,
        desperate: SX,
        settling: SX,
        ratio: SX,
        last_error: SX,
    ) -> dict[str, Any]:
        """Accept the element or not, and limit the next step. ``whole`` says that it began at a node."""
        credible = logic_and(solved, logic_not(suspect))
        accepted = logic_and(credible, logic_or(exact, error <= 1))
        growth = SX(_LADDER[0])
        for factor in _LADDER[1:]:
            growth = if_else(error <= _AIM / factor ** len(self._nodes), factor, growth)
        for slow, most in _SLOW_GROWTH:
            growth = if_else(iterations > slow, fmin(growth, most), growth)
        # A failure may be the guess's fault, so the same step is first tried without one.
        allowed = step * if_else(credible, growth, if_else(ratio > 0, 1, 1 / 4))
        on_mesh = logic_and(accepted, logic_and(arrives, whole))
        spare_steps = spare_steps - logic_not(on_mesh) * if_else(settling, _SETTLING_TOLL, 1)
        hopeless = logic_or(allowed < _SHORTEST_STEP * position + _SHORTEST_FIRST_STEP, spare_steps < 0)
        failed = logic_and(logic_not(accepted), logic_or(logic_and(exact, ratio == 0), hopeless))
        return {
            "accepted": accepted,
            "last_error": if_else(credible, last_error, casadi.inf),
            "allowed": if_else(on_mesh, casadi.inf, allowed),
            "reached": if_else(arrives, node_position, position + step),
            "spare_steps": spare_steps,
            "desperate": logic_or(desperate, logic_and(allowed < _DESPERATE_STEP, logic_not(credible))),
            "failed": logic_or(failed, spare_steps < 0),
        }

    def locate(self, share: SX, position: SX, step: SX, reached: SX) -> dict[str, Any]:
        """The weights of the increments in the states at a sample, and in their change along the segment."""
        where = SX.sym("where")
        weights = vertcat(*self._scheme.weights(where))
        both = casadi.substitute(
            casadi.horzcat(weights, casadi.jacobian(weights, where)),
            where,
            if_else(share == reached, 1, (share - position) / step),
        )
        return {"read_weights": both[:, 0], "drift_weights": both[:, 1] / step}

    def _shape(self, position: Any) -> Any:
        """The polynomial's error, but for a factor."""
        return math.prod(position - node for node in self._nodes)


@cache
def polynomials(points: int) -> Polynomials:
    return Polynomials(points)


def give_way(solved: SX, step: SX, position: SX, troubles: SX, failed: SX) -> dict[str, Any]:
    """Leave a trajectory to the coupled method once a root seems to have run dry."""
    troubles = troubles + logic_and(logic_not(solved), step < _TROUBLED_STEP * position)
    return {"troubles": troubles, "failed": logic_or(failed, troubles > _MOST_TROUBLES)}


def open_segment(end: SX, finish: SX, horizon: SX, settling: SX, given: SX) -> dict[str, Any]:
    """Begin where the last segment finished, and go on to the moment at ``end`` or to the ``horizon``."""
    is_last, stop = end > (1 + SAME_TIME) * horizon, fmax(fmin(end, horizon), finish)
    return {
        "begin": finish,
        "finish": stop,
        "span": stop - finish,
        "is_last": is_last,
        "exact": logic_and(given, logic_not(settling)),
        "position": 0,
        "allowed": casadi.inf,
        "whole": 1,
        "last_error": casadi.inf,
    }


def stretch_settling(run_length: SX) -> dict[str, Any]:
    return {"span": SETTLING_SPAN * run_length}


def take_length(step: SX, span: SX) -> dict[str, Any]:
    return {"length": step * span}


def find_sample(sample: SX, stop: SX, time: SX, end: SX, is_last: SX, begin: SX, span: SX) -> dict[str, Any]:
    """Where the next sample lies in the segment, or infinity. At its end, it belongs to the next."""
    belongs = logic_and(sample < stop, logic_or(is_last, (1 + SAME_TIME) * time < end))
    share = if_else(span > 0, fmin(fmax((time - begin) / span, 0), 1), 1)
    return {"share": if_else(belongs, share, casadi.inf)}


def is_due(share: SX, reached: SX) -> dict[str, Any]:
    return {"due": share <= reached}


def read_state(states: SX, increments: SX, read_weights: SX, drift_weights: SX) -> dict[str, Any]:
    return {"value": states + dot(read_weights, increments), "drift": dot(drift_weights, increments)}


def count_on(number: SX) -> dict[str, Any]:
    return {"number": number + 1}


def advance_state(states: SX, increments: SX) -> dict[str, Any]:
    return {"states": states + increments[-1], "last_increments": increments}


def track_peak(
    states: SX, peaks: SX, sizes: SX, floor_share: SX, largest: SX, desperate: SX
) -> dict[str, Any]:
    """A state's error is measured against its value plus a floor, which is a share of its peak.

    A state that has barely left 0 may be all rounding. If its size is unknown and steps have become
    ``desperate``, it borrows one from the ``largest`` state, whatever their units are.
    """
    peaks = fmax(peaks, fabs(states))
    sizes = if_else(sizes > 0, sizes, desperate * _BORROWED * largest)
    floors = floor_share * fmax(peaks, sizes) + 1e-290
    return {"peaks": peaks, "floors": floors, "largest": fmax(largest, peaks)}


def advance(reached: SX, step: SX, arrives: SX, node: SX, error: SX, tolerance: SX) -> dict[str, Any]:
    return {
        "position": reached,
        "node": node + arrives,
        "whole": arrives,
        "last_step": step,
        "last_error": fmax(error * tolerance, 1e-15),
    }


def go_on(position: SX, failed: SX, sample: SX, stop: SX, settling: SX) -> dict[str, Any]:
    """A model that gets to the end of the time for settling has no steady state."""
    restless = logic_and(settling, position == 1)
    running = logic_and(sample < stop, logic_not(logic_or(failed, restless)))
    return {"running": running, "crossing": logic_and(running, position < 1)}


def still_moves(increments: SX, scales: SX, flows: SX, step: SX, reached: SX, moving: SX) -> dict[str, Any]:
    rounding = fmin(_ROUNDING * flows, _MOST_ROUNDING * scales)
    return {"moving": logic_or(moving, fabs(increments[-1]) > AT_REST * scales * step / reached + rounding)}


def rest(moving: SX, reached: SX) -> dict[str, Any]:
    """The model is at rest if nothing has moved, and at least the length of a run has passed."""
    return {"position": if_else(logic_or(moving, reached * SETTLING_SPAN < 1), reached, casadi.inf)}


def begin_strides(solved: SX, suspect: SX, exact: SX, step: SX) -> dict[str, Any]:
    """An element of a given mesh cannot be split. Follow its solution as it lengthens from nothing."""
    striding = logic_and(exact, logic_or(logic_not(solved), suspect))
    return {"striding": striding, "full_step": step, "progress": 0, "stride": 1 / 4, "strides": 0}


def try_stride(full_step: SX, progress: SX, stride: SX) -> dict[str, Any]:
    return {"step": full_step * fmin(progress + stride, 1)}


def judge_stride(solved: SX, progress: SX, stride: SX, strides: SX) -> dict[str, Any]:
    progress = if_else(solved, fmin(progress + stride, 1), progress)
    stride = fmin(stride, 1 - progress) * if_else(solved, 2, 1 / 4)
    hopeful = logic_and(stride > _SHORTEST_STRIDE * progress, strides < _MOST_STRIDES)
    return {
        "progress": progress,
        "stride": stride,
        "strides": strides + 1,
        "striding": hopeful,
        "solved": progress == 1,
        "suspect": 0,
    }
