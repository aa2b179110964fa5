"""A model that can only be called: its answers are cached, and its slopes are finite differences."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from typing import Any

import numpy as np

from tdopt.checks import describe
from tdopt.errors import InputError, listing
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.problem.models.black_box import BlackBox
from tdopt.problem.problem import Problem

#: The size of the cache, and what an entry takes beside its row and responses, both counted in numbers.
_CACHED_NUMBERS, _ENTRY_OVERHEAD = 4_000_000, 25
#: Nothing tells how long a call takes, and no clock may. A row of an array counts as a long formula, and
#: a call with floats as a short simulation, in microseconds.
_COST_IN_ARRAYS, _COST_OF_A_CALL = 5.0, 2000.0
#: The relative noise in answers that show no sign of rounding, as from a careful integrator.
_USUAL_PRECISION = 1e-10
#: The precision is taken to be no finer than a float's, and no coarser than differences can bear.
_FINEST_PRECISION, _COARSEST_PRECISION = 1e-15, 1e-3
#: Answers with so many digits were rounded. Fewer may be exact, and more are as good as usual.
_ROUNDED_DIGITS = range(4, 11)
#: A number that was held in single precision has zeros in these last 29 bits of its double.
_BITS_BEYOND_SINGLE, _SINGLE_PRECISION = 2**29 - 1, 1e-7

_lock = threading.Lock()


class _Quiet:
    """Silences warnings while any thread is inside. ``catch_warnings`` alone cannot be interleaved."""

    def __init__(self) -> None:
        self._inside = 0
        self._stack = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with _lock:
            if not self._inside:
                self._stack.enter_context(warnings.catch_warnings(action="ignore"))
            self._inside += 1
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            with _lock:
                self._inside -= 1
                if not self._inside:
                    self._stack.close()


_quiet = _Quiet()


class BlackBoxEvaluator(Evaluator):
    """The evaluator of a ``BlackBox``, which it calls once for each distinct row.

    ``calls`` counts rows, also where they go in arrays.
    """

    kind = "black box"

    def __init__(self, problem: Problem, name: str, free: tuple[str, ...]) -> None:
        model = problem.models[name]
        assert isinstance(model, BlackBox)
        self.free = free
        self.linear = np.zeros(len(free), dtype=bool)
        self.cost = _COST_IN_ARRAYS if model.vectorized else _COST_OF_A_CALL
        self._name, self._model, self._responses = name, model, problem.responses
        self._constants = {n: value for n, value in model.values.items() if n not in free}
        names = [*problem.space.names, *free]
        self._taken = [column for column, n in enumerate(names) if model.takes(n)]
        self._arguments = [names[column] for column in self._taken]
        ranges = {n: (f.low, f.high) for n, f in problem.space.factors.items()} | model.bounds
        self._low, self._high = np.array([ranges.get(n, (-np.inf, np.inf)) for n in names]).T
        self._capacity = _CACHED_NUMBERS // (2 * (len(names) + len(self._responses) + _ENTRY_OVERHEAD))
        # When the recent answers fill up they become the old ones, and those not asked for again are dropped.
        self._recent: dict[bytes, bytes] = {}
        self._old: dict[bytes, bytes] = {}
        precision = model.precision or _rounding(self.values(_trial_rows(problem, model, free)))
        self.precision = min(max(precision, _FINEST_PRECISION), _COARSEST_PRECISION)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recent": {}, "_old": {}}

    def values(self, rows: Array) -> Array:
        arguments = np.asarray(rows, dtype=float)[:, self._taken] + 0.0  # -0.0 becomes 0.0
        keys = [row.tobytes() for row in arguments]
        answers = {key: self._recent.get(key) or self._old.get(key, b"") for key in keys}
        new = {key: row for row, key in enumerate(keys) if not answers[key]}
        if new:
            found = self._evaluate(arguments[list(new.values())])
            answers.update(zip(new, (row.tobytes() for row in found), strict=True))
        if len(answers) <= self._capacity:
            if len(self._recent) + len(answers) > self._capacity:
                self._old, self._recent = self._recent, {}
            self._recent.update(answers)
        joined = bytearray().join(answers[key] for key in keys)
        return np.frombuffer(joined).reshape(len(keys), len(self._responses))

    def slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        values = self.values(rows)
        slopes = np.full((*values.shape, len(columns)), np.nan)
        sound = np.isfinite(values).all(axis=1)
        with np.errstate(all="ignore"):
            for place, column in enumerate(columns):
                slopes[sound, :, place] = self._difference(rows[sound], values[sound], column)
        return values, slopes

    def embed(self, block: Any, scope: Mapping[str, Any]) -> dict[str, Any]:
        raise InputError(
            f"model '{self._name}' is a black box, so it has no equations to give to a solver. "
            "Use the default profile and method, or write it as a tdopt.Model or ODEModel."
        )

    def _difference(self, rows: Array, values: Array, column: int) -> Array:
        """The slopes by one column: one call for each row, or two and second order where calls are cheap.

        A step h errs by h^order from truncation and by precision / h from noise. The step balances the two.
        """
        at, low, high = rows[:, column], self._low[column], self._high[column]
        order = 2 if self._model.vectorized else 1
        step = self.precision ** (1 / (order + 1)) * _scale(at, low, high)
        step = np.where(at + order * step <= high, step, -step)
        slope = self._one_sided(rows, values, column, step, order)
        other_side = at - order * step
        again = ~np.isfinite(slope).all(axis=1) & (low <= other_side) & (other_side <= high)
        slope[again] = self._one_sided(rows[again], values[again], column, -step[again], order)
        return slope

    def _one_sided(self, rows: Array, values: Array, column: int, step: Array, order: int) -> Array:
        def secant(distance: Array) -> Array:
            moved = np.array(rows, dtype=float)
            moved[:, column] += distance
            return (self.values(moved) - values) / (moved[:, column] - rows[:, column])[:, None]

        return secant(step) if order == 1 else 2 * secant(step) - secant(2 * step)

    def _evaluate(self, arguments: Array) -> Array:
        values = np.full((len(arguments), len(self._responses)), np.nan)
        asked = np.flatnonzero(np.isfinite(arguments).all(axis=1))
        pending = [asked] if self._model.vectorized and len(asked) else list(asked[::-1, None])
        with _quiet():
            while pending:
                check_deadline()
                batch = pending.pop()
                try:
                    values[batch] = self._call(arguments[batch])
                except Exception as error:
                    if len(batch) > 1:
                        pending += np.array_split(batch, 2)
                    else:
                        self._note(arguments[batch[0]], f"{type(error).__name__}: {error}")
                else:
                    for row in batch[~np.isfinite(values[batch]).all(axis=1)][-1:]:
                        self._note(arguments[row], "it returned a value that is not a finite real number")
        with _lock:
            self.calls += len(asked)
            self.failures += int((~np.isfinite(values[asked]).all(axis=1)).sum())
        return values

    def _call(self, arguments: Array) -> Array:
        size = len(arguments)
        if self._model.vectorized:
            constants = {name: np.full(size, value) for name, value in self._constants.items()}
            result = self._model.call(constants | dict(zip(self._arguments, arguments.T.copy(), strict=True)))
        else:
            row = dict(zip(self._arguments, arguments[0].tolist(), strict=True))
            result = self._model.call(self._constants | row)
        if any(name not in result for name in self._responses):
            raise ValueError(f"it returned {listing(result)} in place of {listing(self._responses)}")
        values = np.empty((size, len(self._responses)), dtype=complex)
        for place, name in enumerate(self._responses):
            if np.size(result[name]) != size and np.ndim(result[name]):
                raise ValueError(f"it returned {np.size(result[name])} numbers for '{name}' at one point")
            values[:, place] = np.ravel(result[name])
        return np.where(values.imag == 0, values.real, np.nan)

    def _note(self, arguments: Array, cause: str) -> None:
        where = describe(dict(zip(self._arguments, arguments.tolist(), strict=True)))
        self.last_failure = f"{' '.join(cause.split())[:200]} (at {where})"


def _trial_rows(problem: Problem, model: BlackBox, free: tuple[str, ...]) -> Array:
    """Up to four rows of irrational numbers, at which an answer that is not rounded has all its digits."""
    region, shares = Region(problem.space), np.arange(1, 5) * (5**0.5 - 1) / 2 % 1
    sample = region.sample(64)
    points = sample[np.linspace(len(sample) // 2, len(sample) - 1, 4).astype(int)]
    points[:, region.moving] += (shares[:, None] / 100 * (sample.mean(axis=0) - points))[:, region.moving]
    values = dict(zip(model.prior.names, model.prior.values[0], strict=True)) if model.prior else model.values
    ranges = {name: (value, value) for name, value in (model.values | values).items()} | model.bounds
    rows = np.column_stack([points, *(ranges[n][0] + shares * np.ptp(ranges[n]) for n in free)])
    varied = [*(problem.space.names[k] for k in region.moving), *(n for n in free if n in model.bounds)]
    return rows[region.contains(points) & any(map(model.takes, varied))]


def _rounding(values: Array) -> float:
    """The precision of answers that were printed with few digits, or computed in single precision."""
    distinct = np.unique(values[np.isfinite(values) & (values != 0)])
    if len(distinct) < 3:
        return _USUAL_PRECISION
    digits = max(len(Decimal(repr(value)).normalize().as_tuple().digits) for value in distinct.tolist())
    if digits in _ROUNDED_DIGITS:
        return 10.0**-digits
    single = digits > _ROUNDED_DIGITS[-1] and not (distinct.view(np.int64) & _BITS_BEYOND_SINGLE).any()
    return _SINGLE_PRECISION if single else _USUAL_PRECISION


def _scale(at: Array, low: float, high: float) -> Array:
    """The distance over which a response is taken to change, in the argument's own units.

    A logarithmic argument calls for its magnitude and a linear one for its range. Their geometric mean
    loses half as many digits as the wrong choice would.
    """
    width = high - low
    if not 0 < width < np.inf:
        return np.where(at == 0, 1.0, np.abs(at))
    least = 1e-2 * width if low < 0 < high else 1e-4 * width if low * high == 0 else 0.0
    return np.sqrt(np.clip(np.abs(at), least, width) * width)
