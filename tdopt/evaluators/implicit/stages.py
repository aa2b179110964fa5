"""The steps of a system of equations, compiled. Each fills columns of a table from the columns before."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from tdopt.evaluators.implicit.structure import EquationGroup, bounds_of, leaves
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.numerics.roots import Equations, Pattern, newton
from tdopt.symbolic.casadi_ops import is_whole, power
from tdopt.symbolic.kernel import Kernel
from tdopt.symbolic.slopes import guarded_algebra
from tdopt.symbolic.translate import Translator

#: The last resort starts Newton's method at each of these sizes, with either sign.
_MAGNITUDES = (1.0, 1e-3, 1e3, 1e-9, 1e9)
#: The shares of the way from the anchor to a row. Short first and last steps suit inputs that span decades.
_CONTINUATION = (1 / 64, 1 / 16, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 15 / 16, 63 / 64, 1.0)


class Stage(ABC):
    """Computes ``size`` columns from the columns ``reads``. ``columns`` places components by their ids."""

    size: int
    cost: float

    def __init__(self, expressions: list[Any], columns: Mapping[int, int]) -> None:
        read = {id(leaf): leaf for leaf in leaves(expressions) if id(leaf) in columns}
        self.reads = np.array([columns[key] for key in read], dtype=int)
        self._known = casadi.SX.sym("known", len(read))
        self._nonnegative: set[int] = set()
        self._translate = Translator(replace(guarded_algebra(), power=self._power), [])
        self._bind(list(read.values()), self._known)

    def anchor(self, known: Array) -> Array:
        """The values at one typical row, from which the search at every other row then starts."""
        return self.values(known)

    @abstractmethod
    def values(self, known: Array) -> Array:
        """This stage's columns, NaN in a row where they cannot be found."""

    @abstractmethod
    def tangents(self, values: Array, known: Array, moves: Array) -> Array:
        """How the values move as the known columns do, both shaped (row, column, direction)."""

    def _bind(self, components: list[Any], symbols: casadi.SX) -> None:
        for index, component in enumerate(components):
            self._translate.bind(component, symbols[index])
            if component.is_variable_type() and bounds_of(component)[0] >= 0:
                self._nonnegative.add(symbols[index].element_hash())

    def _power(self, base: Any, exponent: Any) -> Any:
        """A variable that cannot be negative counts as 0 where collocation makes it overshoot."""
        if not is_whole(exponent) and casadi.SX(base).element_hash() in self._nonnegative:
            base = casadi.if_else(base < 0, 0, base)
        return power(base, exponent)

    def _directional(self, inputs: casadi.SX, outputs: casadi.SX) -> Kernel:
        """The derivative of ``outputs`` along a move of the known columns, which follows the ``inputs``."""
        move = casadi.SX.sym("move", len(self.reads))
        change = casadi.jtimes(outputs, self._known, move) if len(self.reads) else 0 * outputs
        return Kernel(casadi.vertcat(inputs, move), [change])

    def _push(self, kernel: Kernel, inputs: Array, moves: Array) -> Array:
        count, width, directions = moves.shape
        flat = moves.transpose(0, 2, 1).reshape(count * directions, width)
        (changes,) = kernel(np.hstack([np.repeat(inputs, directions, axis=0), flat]))
        return changes.reshape(count, directions, self.size).transpose(0, 2, 1)


class Formulas(Stage):
    """A run of solved steps, or with ``outputs`` the responses that follow from such a run."""

    def __init__(self, steps: list[EquationGroup], columns: Mapping[int, int], outputs: list[Any]) -> None:
        super().__init__([*(step.solution for step in steps), *outputs], columns)
        for step in steps:
            self._translate.bind(step.unknowns[0], self._translate(step.solution))
        results = [*(step.unknowns[0] for step in steps), *outputs]
        self._results = casadi.SX(casadi.vertcat(*map(self._translate, results)))
        self._kernel = Kernel(self._known, [self._results])
        self.size, self.cost = len(results), self._kernel.cost

    def values(self, known: Array) -> Array:
        return self._kernel(known)[0][:, :, 0]

    def tangents(self, values: Array, known: Array, moves: Array) -> Array:
        return self._push(self._changes, known, moves)

    @cached_property
    def _changes(self) -> Kernel:
        return self._directional(self._known, self._results)


class Roots(Stage):
    """Simultaneous or nonlinear equations. A root within the variables' bounds is preferred to any other."""

    def __init__(self, step: EquationGroup, columns: Mapping[int, int]) -> None:
        super().__init__(step.expressions, columns)
        self.size = len(step.unknowns)
        unknown = casadi.SX.sym("unknown", self.size)
        self._bind(step.unknowns, unknown)
        terms = [casadi.SX(casadi.vertcat(*map(self._translate, terms))) for terms in step.equations]
        self._residuals = casadi.vertcat(*map(casadi.sum1, terms))
        sizes = casadi.vertcat(*map(casadi.norm_1, terms))
        self._inputs = casadi.vertcat(unknown, self._known)
        # The diagonal keeps an equation in the pattern even if its unknowns cancel.
        jacobian = casadi.jacobian(self._residuals, unknown, {"allow_reverse": False})
        jacobian = casadi.project(jacobian, jacobian.sparsity() + casadi.Sparsity.diag(self.size))
        self._kernel = Kernel(self._inputs, [self._residuals, sizes, jacobian.nz[:]])
        self._linear = not casadi.depends_on(jacobian, unknown)
        self._pattern = Pattern(*jacobian.sparsity().get_triplet(), self.size)
        self._equations = Equations(self._evaluate, self._pattern)
        self.cost = (1 if self._linear else 5) * (self._kernel.cost + 0.5 + 0.1 * jacobian.nnz())

        self._low, self._high = np.array([bounds_of(variable) for variable in step.unknowns]).T
        self._given = np.array([v.value for v in step.unknowns], dtype=float)
        self._start = self._inside(np.nan_to_num(self._given, nan=1.0))
        self._anchor: Array | None = None

    def anchor(self, known: Array) -> Array:
        roots = self.values(known)
        if np.isfinite(roots).all():
            self._start, self._anchor = self._inside(roots[0]), known[0]
        return roots

    def values(self, known: Array) -> Array:
        if self._linear:
            residuals, _, entries = self._evaluate(np.hstack([np.zeros((len(known), self.size)), known]))
            return -self._solve(entries, residuals[:, :, None])[:, :, 0]
        roots = np.full((len(known), self.size), np.nan)
        pending = np.flatnonzero(np.isfinite(known).all(axis=1))
        unbounded = np.full(self.size, np.inf)
        boxes = [(self._low, self._high)]
        boxes += [(-unbounded, unbounded)] if np.isfinite(boxes).any() else []
        for low, high in boxes:
            for search in (self._from_start, self._by_continuation, self._from_anywhere):
                if len(pending):
                    check_deadline()
                    roots[pending] = search(known[pending], low, high)
                    pending = pending[np.isnan(roots[pending, 0])]
        return roots

    def tangents(self, values: Array, known: Array, moves: Array) -> Array:
        inputs = np.hstack([values, known])
        return -self._solve(self._evaluate(inputs)[2], self._push(self._changes, inputs, moves))

    @cached_property
    def _changes(self) -> Kernel:
        return self._directional(self._inputs, self._residuals)

    def _evaluate(self, inputs: Array) -> list[Array]:
        return [part.reshape(len(inputs), part.shape[1] * part.shape[2]) for part in self._kernel(inputs)]

    def _solve(self, entries: Array, right: Array) -> Array:
        return self._pattern.solve(entries, right, np.abs(np.where(self._start, self._start, 1.0))[None])

    def _from_start(self, known: Array, low: Array, high: Array) -> Array:
        return newton(self._equations, np.tile(self._start, (len(known), 1)), known, low, high)

    def _by_continuation(self, known: Array, low: Array, high: Array) -> Array:
        """Follow the anchor's root while the known columns move to each row's."""
        if self._anchor is None:
            return np.full((len(known), self.size), np.nan)
        roots = np.tile(self._start, (len(known), 1))
        for share in _CONTINUATION:
            roots = newton(self._equations, roots, (1 - share) * self._anchor + share * known, low, high)
        return roots

    def _from_anywhere(self, known: Array, low: Array, high: Array) -> Array:
        """Start from the user's values, the known columns' size and a ladder of magnitudes of each sign."""
        nonzero = np.where(known == 0, np.nan, np.abs(known))
        sizes = [np.fmax.reduce(nonzero, axis=1, initial=0.0), np.fmin.reduce(nonzero, axis=1, initial=1.0)]
        spread = 1 + np.arange(self.size) * 0.618 % 1  # Equal unknowns often make the Jacobian singular.
        guesses = [np.nan_to_num(self._given, nan=1.0), np.zeros(self.size)]
        guesses += [size[:, None] * spread for size in sizes]
        guesses += [sign * size * spread for sign in (1, -1) for size in _MAGNITUDES]
        guesses += [low + share * (high - low) for share in (0.5, 0.1, 0.9) if np.isfinite(high - low).all()]
        shape = (len(known), self.size)
        starts = np.clip(np.concatenate([np.broadcast_to(guess, shape) for guess in guesses]), low, high)
        roots = newton(self._equations, starts, np.tile(known, (len(guesses), 1)), low, high)
        roots = roots.reshape(len(guesses), *shape)
        return roots[np.isfinite(roots[:, :, 0]).argmax(axis=0), np.arange(len(known))]

    def _inside(self, values: Array) -> Array:
        """``values``, moved off and within the bounds."""
        low, high = self._low, self._high
        size = np.abs(np.clip(values, low, high))
        margin = 0.01 * np.minimum(high - low, np.where(size > 0, size, size.max() or 1.0))
        with np.errstate(invalid="ignore"):
            return np.where(values <= low, low + margin, np.where(values >= high, high - margin, values))
