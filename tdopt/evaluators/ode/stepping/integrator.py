"""The whole program for one trajectory:

    for each segment, until all samples are read:
        apply the doses and events at its start
        for each element:
            solve the collocation equations, and audit the solution
            if it passes, find its slopes and read the samples that lie in it
            else try a shorter step

It works on these tables, each line of which holds:

    lanes          a trajectory's first segment, its first sample and that after its last, its first line of
                   ``results``, its inputs with its horizon as the time, and each direction's seeds
    segments       the time at which one ends, its first node, the counters, and the end's slopes
    nodes          the position at which an element ends
    times          a sample's time
    settings       the tolerance, the floors' share of the peaks, the steps to spare, the states' sizes
    results        a sample's responses, and their slopes in each direction
    summaries      a lane's count of elements, the steps it has to spare, its next sample, the states' peaks
    record         the first node of an element's segment, its start and end, and ``Variant.records``
    first_records  a lane's first line of ``record``

These variables have a line for each state:

    states       its value at the element's start
    increments   its values at the collocation points, less that at the start
    stages       its values at the collocation points
    speeds       its rates there, times the element's length
    peaks        its largest size so far; ``sizes`` is what the mesh expects of that, or 0
    floors       what is added to its value to make its ``scales``, against which errors are measured
    flows        the size of the terms of its rate, times the element's length
"""

import threading
from typing import Literal, NamedTuple

import numpy as np

from tdopt.evaluators.ode.collocation import tableau
from tdopt.evaluators.ode.model.schedule import SETTLING
from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.evaluators.ode.stepping import control
from tdopt.evaluators.ode.stepping.audit import Audit, read_clock
from tdopt.evaluators.ode.stepping.coupled import Coupled
from tdopt.evaluators.ode.stepping.newton import Decoupled
from tdopt.evaluators.ode.stepping.slopes import Direction
from tdopt.symbolic.programs.interpreter import Interpreted
from tdopt.symbolic.programs.native import Native, runnable
from tdopt.symbolic.programs.program import Program, Slots

TABLES = (
    "lanes",
    "segments",
    "nodes",
    "times",
    "settings",
    "results",
    "summaries",
    "record",
    "first_records",
)

#: The variables that hold one number.
_NUMBERS = (
    # The lane's next segment, its next sample, that after its last, and the sample's line of results.
    *("segment", "sample", "stop", "result", "running", "recorded", "record_line"),
    *("tolerance", "floor_share", "spare_steps", "troubles", "largest", "desperate"),
    # The segment: the next moment, the times that it spans, and whether its elements may not be split.
    *("end", "begin", "finish", "span", "first_node", "is_last", "exact", "crossing", "moving"),
    # The element, in shares of the segment: it goes a step from position to reached. Its length is a time.
    *("position", "step", "reached", "length", "accepted", "failed"),
    # The next node, whether the element arrives there, whether it began at one, and the longest step to try.
    *("node", "node_position", "arrives", "whole", "allowed", "last_step", "last_error", "ratio"),
    # The next sample, as a time and as a share of the segment.
    *("time", "share", "due"),
    # The continuation of an element of a given mesh.
    *("striding", "full_step", "progress", "stride", "strides"),
)


class Variant(NamedTuple):
    """What a program is built for. Variants of one model share nearly all their compiled code."""

    points: int
    #: Whether the mesh is the user's, whose elements are never split.
    given: bool = False
    coupled: bool = False
    directions: int = 0
    #: What is kept of each element: its place, or also its first states and its increments.
    records: Literal["", "places", "states"] = ""


class Programs:
    """The runnable programs of a ``system`` by variant, each built when it is first needed."""

    # CasADi's symbols cannot be built in two threads at once.
    _building = threading.Lock()

    def __init__(self, system: OdeSystem) -> None:
        self.system = system
        self._built: dict[Variant, Native | Interpreted] = {}

    def __getitem__(self, variant: Variant) -> Native | Interpreted:
        if variant not in self._built:
            with self._building:
                if variant not in self._built:
                    self._built[variant] = runnable(Integrator(self.system, variant).program)
        return self._built[variant]


class Integrator:
    """Writes ``program``."""

    def __init__(self, system: OdeSystem, variant: Variant) -> None:
        self.program = p = Program(*TABLES)
        self._system, self._variant = system, variant
        self._polynomials = control.polynomials(variant.points)
        self._points = p.constants(tableau(variant.points).points)[:, None]
        self._declare()
        self._newton = (Coupled if variant.coupled else Decoupled)(p, system, tableau(variant.points))
        self._audit = Audit(p, system, self._newton)
        self._directions = [Direction(p, system, self._newton) for _ in range(variant.directions)]

        self._start()
        with p.until_not("running"):
            self._open_segment()
            with p.until_not("crossing"):
                self._try_element()
                with p.when("accepted"):
                    self._finish_element()
                p.do(control.go_on)
        if variant.records:
            p.do(control.track_peak)
            p.store("summaries", "lane", "recorded", "spare_steps", "sample", "peaks")

    def _declare(self) -> None:
        p, system, points = self.program, self._system, self._variant.points
        count, counters = system.state_count, system.counter_count
        p.declare(**dict.fromkeys(_NUMBERS, 1))
        p.declare(**dict.fromkeys(("states", "peaks", "sizes", "floors", "scales", "drifts"), (count, 1)))
        p.declare(**dict.fromkeys(("increments", "last_increments", "stages"), (count, points)))
        p.declare(
            inputs=system.input_count, fixed=system.fixed_count, counts=counters, earlier_counts=counters
        )
        p.declare(clocks=(points, 2), weights=(points, points), read_weights=points, drift_weights=points)
        p.declare(horizon=p["inputs"][system.time, None])
        p.declare(read=count, responses=system.response_count)
        p.declare(
            vector=p["states"].ravel(), all_weights=p["weights"].ravel(), settling=p["counts"][SETTLING, None]
        )
        p.declare(
            given=p.constants(self._variant.given), run_length=p.constants(system.schedule.equations.horizon)
        )
        if self._variant.directions:
            Direction.declare_shared(p, system, points)

    def _start(self) -> None:
        p, seeds = self.program, [direction.seeds for direction in self._directions]
        p.load("lanes", "lane", "segment", "sample", "stop", "result", "inputs", *seeds)
        p.load("settings", p.constants(0), "tolerance", "floor_share", "spare_steps", "sizes")
        p.load("times", "sample", "time")
        if self._variant.records:
            p.load("first_records", "lane", "record_line")
        p.do(self._system.start)
        for direction in self._directions:
            direction.start()

    def _open_segment(self) -> None:
        p, system = self.program, self._system
        p.set(earlier_counts="counts")
        p.load("segments", "segment", "end", "first_node", "counts", *(d.end_slope for d in self._directions))
        p.do(control.count_on, number="segment")
        p.set(node="first_node")
        p.do(control.open_segment)
        for direction in self._directions:
            direction.open_segment()
        if system.settles:
            with p.when("settling"):
                p.do(control.stretch_settling)
        if system.schedule.has_jumps:
            for direction in self._directions:
                direction.jump(self._inputs_at("begin"))
            p.do(system.jump, timed_inputs=self._inputs_at("begin"))
        p.do(system.fix)
        p.do(control.find_sample)

    def _try_element(self) -> None:
        p = self.program
        p.do(control.track_peak)
        p.load("nodes", "node", "node_position")
        p.do(self._polynomials.plan)
        if self._variant.coupled:
            # Where Newton's method needs care, a guess from the last element does more harm than good.
            p.set(ratio=0)
        p.do(self._polynomials.guess_weights, point=self._points)
        self._solve(from_guess=True)
        with p.when("solved"):
            self._audit.take()
        if self._variant.given and self._variant.coupled:
            self._insist()
        p.do(self._polynomials.judge)
        if self._system.has_roots and not self._variant.coupled:
            p.do(control.give_way)

    def _solve(self, *, from_guess: bool) -> None:
        p = self.program
        p.do(control.take_length)
        p.do(read_clock, point=self._points)
        if from_guess:
            p.do(self._polynomials.guess)
        self._newton.solve()

    def _insist(self) -> None:
        """Solve an element of a given mesh by continuation. ``last_increments`` holds the latest solution."""
        p = self.program
        p.do(control.begin_strides)
        with p.when("striding"):
            p.set(last_increments=0)
            with p.until_not("striding"):
                p.do(control.try_stride)
                p.do(self._polynomials.guess, all_weights=p.constants(np.eye(self._variant.points).ravel()))
                self._solve(from_guess=False)
                with p.when("solved"):
                    p.set(last_increments="increments")
                p.do(control.judge_stride)

    def _finish_element(self) -> None:
        p = self.program
        if self._directions:
            self._newton.linearise_all()
            if isinstance(self._newton, Coupled):
                self._newton.factorise()
        for direction in self._directions:
            direction.solve()
        p.do(control.is_due)
        with p.when("due", repeats=True):
            self._read_sample()
        if self._variant.records:
            kept = ("states", "increments") if self._variant.records == "states" else ()
            p.store("record", "record_line", "first_node", "position", "reached", *kept)
            p.do(control.count_on, number=np.stack([p["record_line"], p["recorded"]]))
        p.do(control.advance)
        if self._system.settles:
            with p.when("settling"):
                self._stop_at_rest()
        p.do(control.advance_state)
        for direction in self._directions:
            direction.advance()

    def _read_sample(self) -> None:
        p, observed = self.program, self._system.observed
        p.do(self._polynomials.locate)
        own = {
            "states": p["states"],
            "increments": p["increments"],
            "value": p["read"][:, None],
            "drift": p["drifts"],
        }
        p.do(control.read_state, **{name: slots[observed] for name, slots in own.items()})
        p.do(self._system.respond, timed_inputs=self._inputs_at("time"))
        for direction in self._directions:
            direction.read(self._inputs_at("time"))
        p.store("results", "result", "responses", *(direction.responses for direction in self._directions))
        p.do(control.count_on, number=np.stack([p["sample"], p["result"]]))
        p.load("times", "sample", "time")
        p.do(control.find_sample)
        p.do(control.is_due)

    def _stop_at_rest(self) -> None:
        p = self.program
        p.set(moving=0)
        p.do(control.still_moves)
        for direction in self._directions:
            direction.note_motion()
        p.do(control.rest)

    def _inputs_at(self, time: str) -> Slots:
        inputs = self.program["inputs"].copy()
        inputs[self._system.time] = self.program[time].item()
        return inputs
