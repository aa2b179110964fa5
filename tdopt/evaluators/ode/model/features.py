"""The times at which a rate jumps, kinks or changes steeply, found from its formula.

An element of a mesh sees a rate only at its collocation points, so it can step over a short pulse. It cannot
if a segment ends inside the pulse. A time that is a formula moves with the factors and parameters.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from tdopt.evaluators.ode.model.dependence import STATES, TIME, Dependence, Polynomial, is_number
from tdopt.evaluators.ode.model.equations import Equations
from tdopt.numerics.arrays import Array

#: A feature is steep if it is narrower than this share of the run. The coarsest mesh sees wider ones.
_NARROW = 1 / 30
#: From this exponent on, a power such as (t/c)^n acts as a step where its base is 1.
_STEEP_EXPONENT = 8
#: Functions that change over a unit of their argument around 0, and are flat or run away beyond.
_LOCAL = ("exp", "tanh", "erf", "atan", "cosh", "sinh", "asinh")
#: A formula of the time alone is scanned at so many times, and each change is then located by bisection.
_SCANNED_TIMES = 50_001
#: Halvings that shrink a bracket to rounding, even around 0, and those after which it is merely small.
_HALVINGS, _FIRST_HALVINGS = 120, 20
#: The trials for a jump at a condition on the states, and the decades that their states span.
_TRIALS, _DECADES = 4_096, (-15, 24)


def is_step(part: Any) -> bool:
    """Whether ``part`` is a condition or a rounding: constant but for jumps."""
    return isinstance(part, nodes.InequalityExpression) or _function(part) in ("floor", "ceil")


def is_root(equations: Equations, dependence: Dependence, part: Any) -> bool:
    """Whether ``part`` is a power of the states whose exponent may lie between 0 and 1."""
    if not isinstance(part, nodes.PowExpression) or not dependence.kind(part.args[0]) & STATES:
        return _function(part) == "sqrt" and bool(dependence.kind(part) & STATES)
    if dependence.kind(part.args[1]) & (STATES | TIME):
        return True
    lowest, highest = equations.extremes(part.args[1])
    return lowest < 1 and highest > 0


def jump_times(equations: Equations, step: Any) -> list[float]:
    """Where a ``step`` that depends on the time alone changes its value."""
    return _changes(equations, lambda times: equations.evaluate([step], {equations.time: times})[0])


def steep_times(equations: Equations, dependence: Dependence) -> Iterator[Any]:
    """The kinks in the rates, and the centres and flanks of their steep steps and short pulses."""
    beneath: set[int] = set()  # The parts that a nonlinear function of the time may sharpen.
    for part in reversed(dependence.parts):
        if not dependence.is_forcing(part) or is_step(part) or dependence.polynomial(part):
            continue
        yield from _from_polynomials(equations, dependence, part)
        if dependence.kind(part) == TIME:
            yield from _from_scans(equations, part, id(part) in beneath)
        if id(part) in beneath or _function(part) or isinstance(part, nodes.PowExpression):
            beneath.update(map(id, part.args))
        elif isinstance(part, nodes.DivisionExpression):
            beneath.add(id(part.args[1]))


def makes_a_jump(equations: Equations, step: Any) -> bool:
    """Whether a rate jumps where ``step`` changes, as far as trials at random states show.

    Between two trials that differ in ``step``, a bracket is halved. Across a jump, the rate differs as much
    over the last bracket as over an early one. At a kink it differs far less, and at a pole far more.
    """
    random, count = np.random.default_rng(0), len(equations.states)
    sizes = 10 ** random.uniform(*_DECADES, (count, _TRIALS))
    sizes[:, ::2] = sizes[0, ::2]  # Half of the trials have states of one size.
    offsets = random.choice([0.0, 0.5], _TRIALS)  # Half of the trials have states of both signs.
    inputs = equations.random_inputs(random.random((len(equations.inputs), _TRIALS)))
    ends = []
    for _ in range(2):
        states = sizes * (random.random((count, _TRIALS)) - offsets)
        time = {equations.time: equations.horizon * random.random(_TRIALS)}
        ends.append(inputs | time | dict(zip(equations.states, states, strict=True)))
    names = list(ends[0])

    def at(expressions: list[Any], point: Array) -> Array:
        values = equations.evaluate(expressions, dict(zip(names, point, strict=True)))
        return np.array([np.broadcast_to(value, point.shape[1]) for value in values], dtype=float)

    low, high = (np.array(list(end.values())) for end in ends)
    differ = at([step], low)[0] != at([step], high)[0]
    low, high, gaps = low[:, differ], high[:, differ], []
    for halvings in (_FIRST_HALVINGS, _HALVINGS - _FIRST_HALVINGS):
        low, high = _bisect(lambda point: at([step], point)[0], low, high, halvings)
        rates = at(equations.rates, low)
        gaps.append(np.abs(at(equations.rates, high) - rates))
    early, last = gaps
    return bool(((last > early / 2) & (last < 2 * early) & (last > 1e-9 * np.abs(rates))).any())


def _from_polynomials(equations: Equations, dependence: Dependence, part: Any) -> Iterator[Any]:
    """The features of a function whose argument is a polynomial in the time."""
    name, first, last = _function(part), part.args[0], part.args[-1]
    if name == "abs" or isinstance(part, MinExpression | MaxExpression):
        yield from _root(dependence.difference(first, 0.0 if name else last))
    elif name in _LOCAL or isinstance(part, nodes.DivisionExpression):
        yield from _around_centre(equations, dependence.polynomial(last), is_divisor=not name)
    elif name in ("log", "log10"):
        yield from _root(dependence.difference(first, 1.0))
    elif name == "sqrt":
        yield from _root(dependence.polynomial(first))
    elif isinstance(part, nodes.PowExpression):
        yield from _around_centre(equations, dependence.polynomial(last), is_divisor=False)
        yield from _root(dependence.polynomial(first))
        exponent = dependence.plain(last)
        if not isinstance(exponent, float) or abs(exponent) >= _STEEP_EXPONENT:
            for level in (-1.0, 1.0):
                yield from _root(dependence.difference(first, level))


def _root(line: Polynomial | None) -> Iterator[Any]:
    if line and len(line) == 2:
        yield 0.0 if is_number(line[0], 0) else -line[0] / line[1]


def _around_centre(equations: Equations, argument: Polynomial | None, is_divisor: bool) -> Iterator[Any]:
    """The root of a line or the vertex of a parabola, and the times at which it has changed by a unit."""
    if not argument or len(argument) < 2 + is_divisor:
        return
    degree, leading = len(argument) - 1, argument[-1]
    (centre,) = _root([argument[-2], degree * leading])
    if is_divisor:
        yield centre
        return
    steepness = max(map(abs, equations.extremes(leading))) ** (1 / degree)
    if steepness * _NARROW * equations.horizon > 1:
        yield from (centre - 1 / steepness, centre, centre + 1 / steepness)


def _from_scans(equations: Equations, part: Any, is_sharpened: bool) -> Iterator[float]:
    """The features of a formula of the time alone: its kinks, and if need be its zeros and turns."""

    def at(expression: Any, times: Array) -> Array:
        return equations.evaluate([expression], {equations.time: times})[0]

    first, last, nudge = part.args[0], part.args[-1], equations.horizon / _SCANNED_TIMES / 8
    if _function(part) == "abs":
        yield from _changes(equations, lambda times: at(first, times) > 0)
    elif isinstance(part, MinExpression | MaxExpression):
        yield from _changes(equations, lambda times: at(first, times) > at(last, times))
    elif is_sharpened:
        yield from _changes(equations, lambda times: at(part, times) >= 0)
        yield from _changes(equations, lambda t: _rises(at(part, t - nudge), at(part, t + nudge)))
        if isinstance(part, nodes.SumExpression) and part.nargs() == 2:
            # A divisor such as c^n + t^n makes a step where its terms are level.
            yield from _changes(equations, lambda t: np.abs(at(first, t)) > np.abs(at(last, t)))


def _rises(before: Array, after: Array) -> Array:
    """1 or 0, or NaN where the difference may be rounding."""
    return np.where(np.abs(after - before) > 1e-15 * np.abs(before), after > before, np.nan)


def _changes(equations: Equations, value: Callable[[Array], Array]) -> list[float]:
    """The times in a run at which ``value`` changes. Times at which it is NaN are passed over."""
    times = np.linspace(0, equations.horizon, _SCANNED_TIMES)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(value(times), times.shape).astype(float)
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        before = np.flatnonzero(values[1:] != values[:-1])
        return _bisect(value, times[before], times[before + 1], _HALVINGS // 2)[1].tolist()


def _bisect(value: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> tuple[Array, Array]:
    """Narrower brackets, along the last axis, over which ``value`` still changes."""
    first = value(low)
    for _ in range(halvings if low.size else 0):
        middle = (low + high) / 2
        same = value(middle) == first
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low, high


def _function(part: Any) -> str:
    return part.getname() if isinstance(part, nodes.UnaryFunctionExpression) else ""
