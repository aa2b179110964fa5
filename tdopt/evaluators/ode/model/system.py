"""An ODE model's formulas and their slopes, as the rules that the stepping program applies."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from casadi import SX

from tdopt.evaluators.ode.model.schedule import Place, Schedule
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.symbolic.casadi_ops import is_whole, power
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.programs.sparse_lu import Elimination
from tdopt.symbolic.slopes import finite_or_zero, forward_jacobian, guarded_algebra
from tdopt.symbolic.translate import Translator

#: Limits on the Jacobian's entries, and on the products in its factorisation: about 140 states that all meet.
MOST_COUPLINGS, MOST_UPDATES = 50_000, 1_000_000
#: A product in the factorisation for all points at once takes a fifth of the memory.
_MOST_COUPLED_UPDATES = 10 * MOST_UPDATES


class OdeSystem:
    """The formulas of a ``schedule`` in CasADi.

    A *rule* here is a method whose arguments and results are named after variables of the stepping program.
    Slopes are directional: ``seeds`` says how fast each input changes.

    A fractional power of the states is continued as ``sign(b)·|b|^e`` to negative ``b``, so that a
    state that overshoots zero by a rounding or mesh error is drawn back to it.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, equations = schedule, schedule.equations
        self.time = equations.inputs.index(equations.time)
        self.input_count, self.state_count = len(equations.inputs), len(equations.states)
        self.counter_count, self.response_count = len(schedule.counters), len(equations.responses)
        self.settles = equations.steady_state is not None
        self.has_roots = schedule.has_roots

        self._inputs, self._states = SX.sym("inputs", self.input_count), SX.sym("states", self.state_count)
        self._counts, self._earlier = (SX.sym("counts", self.counter_count) for _ in range(2))
        self._inside = SX.sym("inside")
        inputs, counts = casadi.vertsplit(self._inputs), casadi.vertsplit(self._counts)
        place = Place(inputs, counts, casadi.vertsplit(self._states), inputs[self.time], self._inside)
        self._divisors: list[SX] = []
        self._differentiate(_column(schedule.rates(self._translator, place)))
        self._poles = _column([each for each in self._divisors if casadi.depends_on(each, self._states)])
        #: Whether a rate divides by a formula of the states.
        self.has_poles = self._poles.numel() > 0
        self._initial = _column(schedule.initial(self._translator, inputs))
        self._jumped = _column(schedule.jumped(self._translator, place, casadi.vertsplit(self._earlier)))
        self._responses = _column(schedule.responses(self._translator, place))
        self._times = _column(schedule.times(self._translator, inputs))
        #: The states on which the responses depend.
        self.observed = np.flatnonzero(casadi.which_depends(self._responses, self._states, 1, False))

    def _differentiate(self, rates: SX) -> None:
        """Find the slopes of the ``rates``, and take out the terms that are fixed within a segment."""
        check_deadline()
        self.elimination = self._eliminate(casadi.jacobian_sparsity(rates, self._states))
        by_state, by_input = (
            finite_or_zero(forward_jacobian(rates, x)) for x in (self._states, self._inputs)
        )
        #: The rows and the columns of the slopes that are not always 0.
        self.by_state, self.by_input = (
            np.array(m.sparsity().get_triplet(), int) for m in (by_state, by_input)
        )
        #: For each state, whether its rate depends on the time itself.
        self.forced = np.isin(np.arange(self.state_count), self.by_input[0, self.by_input[1] == self.time])
        parts = [rates, casadi.vec(by_state.nz[:]), casadi.vec(by_input.nz[:])]
        others = [self._inputs[k] for k in range(self.input_count) if k != self.time]
        moving, names, fixed = casadi.extract_parametric(
            casadi.cse(casadi.vertcat(*parts)),
            casadi.vertcat(*others, self._counts),
            {"extract_trivial": True},
        )
        self._fixed, self.fixed_count = _column(fixed), len(fixed)
        arguments = [casadi.vertcat(self._inputs[self.time], self._inside), self._states, _column(names)]
        parts = casadi.vertsplit(moving, np.cumsum([0] + [part.numel() for part in parts]).tolist())
        self._rates = casadi.Function("rates", arguments, parts[:1])
        self._linearised = casadi.Function("linearised", arguments, parts)
        #: The instructions for the rates at one point.
        self.size = self._rates.n_instructions()

    def _eliminate(self, pattern: casadi.Sparsity) -> Elimination:
        if pattern.nnz() <= MOST_COUPLINGS:
            with suppress(OverflowError):
                return Elimination(self.state_count, zip(*pattern.get_triplet(), strict=True), MOST_UPDATES)
        raise self.schedule.equations.error(
            f"has {self.state_count:,} states that are too densely coupled. The limits are "
            f"{MOST_COUPLINGS:,} pairs of a rate and a state in it, and {MOST_UPDATES:,} products to "
            "factorise the Jacobian. Write it as a tdopt.BlackBox.",
            "states",
        )

    def can_couple(self, points: int) -> bool:
        """Whether the equations at all ``points`` of an element are few enough to factorise as one."""
        return (self.elimination.updates + self.elimination.count) * points**3 <= _MOST_COUPLED_UPDATES

    def moments(self, rows: Array) -> tuple[Array, Array]:
        """The times of the moments (row, moment), and their slopes by the inputs along one more axis."""
        times, slopes = self._moments(rows)
        return times[:, :, 0], slopes

    @cached_property
    def _moments(self) -> Kernel:
        return Kernel(
            self._inputs, [self._times, finite_or_zero(forward_jacobian(self._times, self._inputs))]
        )

    # The rules.

    def start(self, inputs: SX) -> dict[str, SX]:
        return {"vector": casadi.substitute(self._initial, self._inputs, inputs)}

    def start_slopes(self, inputs: SX, seeds: SX) -> dict[str, SX]:
        slopes = _along(self._initial, self._inputs, seeds)
        return {"slope_vector": casadi.substitute(slopes, self._inputs, inputs)}

    def fix(self, inputs: SX, counts: SX) -> dict[str, SX]:
        """The terms of the rates that are fixed within a segment."""
        return {"fixed": _at(self._fixed, [self._inputs, self._counts], [inputs, counts])}

    def rates(self, clock: SX, at: SX, fixed: SX, length: SX) -> dict[str, SX]:
        """The rates at one point, for a unit of time that is the element's ``length``."""
        return {"speed": _times(length, self._rates(clock, at, fixed))}

    def linearise(self, clock: SX, at: SX, fixed: SX, length: SX) -> dict[str, SX]:
        """The rates at one point, and their slopes times the element's ``length``."""
        rates, by_state, by_input = self._linearised(clock, at, fixed)
        return {"rate": rates, "by_state": length * by_state, "by_input": length * by_input}

    def seek_pole(self, clock: SX, at: SX, homes: SX, inputs: SX, counts: SX, suspect: SX) -> dict[str, SX]:
        """Suspect states ``at`` which a divisor has changed sign only because some are not on their own side.

        That side of 0 is the sign in ``homes``.
        """
        symbols, timed = [self._inputs, self._inside, self._counts, self._states], SX(inputs)
        timed[self.time] = clock[0]
        here, home = (
            _at(self._poles, symbols, [timed, clock[1], counts, states])
            for states in (at, casadi.if_else(at * homes < 0, 0, at))
        )
        return {"suspect": casadi.logic_or(suspect, casadi.sum1(casadi.sign(here) * home < 0))}

    def jump(self, timed_inputs: SX, vector: SX, counts: SX, earlier_counts: SX) -> dict[str, SX]:
        symbols = [self._inputs, self._states, self._counts, self._earlier]
        return {"vector": _at(self._jumped, symbols, [timed_inputs, vector, counts, earlier_counts])}

    def jump_slopes(
        self, timed_inputs: SX, vector: SX, counts: SX, earlier_counts: SX, timed_seeds: SX, slope_vector: SX
    ) -> dict[str, SX]:
        slopes = _along(self._jumped, self._inputs, timed_seeds) + _along(
            self._jumped, self._states, slope_vector
        )
        symbols = [self._inputs, self._states, self._counts, self._earlier]
        return {"slope_vector": _at(slopes, symbols, [timed_inputs, vector, counts, earlier_counts])}

    def respond(self, timed_inputs: SX, read: SX, counts: SX) -> dict[str, SX]:
        symbols = [self._inputs, self._states, self._counts]
        return {"responses": _at(self._responses, symbols, [timed_inputs, read, counts])}

    def respond_slopes(
        self, timed_inputs: SX, read: SX, counts: SX, seeds: SX, read_slopes: SX
    ) -> dict[str, SX]:
        slopes = _along(self._responses, self._inputs, seeds) + _along(
            self._responses, self._states, read_slopes
        )
        symbols = [self._inputs, self._states, self._counts]
        return {"response_slopes": _at(slopes, symbols, [timed_inputs, read, counts])}

    def _translator(self, leaves: list[tuple[Any, Any]]) -> Translator:
        return Translator(guarded_algebra(self._power, self._divide), leaves)

    def _divide(self, top: Any, bottom: Any) -> Any:
        if isinstance(bottom, float) and abs(bottom) > 1e-300:
            return top * (1 / bottom)  # A product is several times faster than a quotient.
        self._divisors.append(SX(bottom))
        return top / SX(bottom)

    def _power(self, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float) and exponent < 0:
            self._divisors.append(SX(base))
        if is_whole(exponent) or not casadi.depends_on(SX(base), self._states):
            return power(base, exponent)
        return _odd_power(base, SX(exponent))


def _column(entries: Sequence[Any]) -> SX:
    return casadi.densify(casadi.vertcat(SX(0, 1), *entries))


def _at(expression: SX, symbols: list[SX], values: list[SX]) -> SX:
    return casadi.substitute(expression, casadi.vertcat(*symbols), casadi.vertcat(*values))


def _along(outputs: SX, inputs: SX, direction: SX) -> SX:
    return casadi.densify(casadi.mtimes(finite_or_zero(forward_jacobian(outputs, inputs)), direction))


def _times(length: SX, rates: SX) -> SX:
    """An element of no length changes nothing, even where a rate is undefined, as 1/sqrt(t) is at 0."""
    return casadi.if_else(length != 0, length * rates, 0)


def _odd_power(base: SX, exponent: SX) -> SX:
    """``sign(base)·|base|^exponent``, or the ordinary power where the exponent is even."""
    size = casadi.fabs(base)
    sign = casadi.if_else(2 * casadi.floor(exponent / 2) == exponent, 1, casadi.sign(base))
    at_zero = casadi.if_else(
        exponent > 0, base * (exponent == 1), casadi.if_else(exponent == 0, 1, casadi.inf)
    )
    # The slope of this form needs no second power.
    return casadi.if_else(size < 1e-200, at_zero, sign * casadi.exp(exponent * casadi.log(size)))
