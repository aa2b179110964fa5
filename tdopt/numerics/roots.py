"""Newton's method on many small systems at once. No test in it depends on units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdopt.numerics.arrays import Array

_LARGEST_DENSE = 120
_ITERATIONS = 120
_SHORTEST_STEP = 1e-10
_TO_BOUND = 0.99
_PATIENCE = 8


class Pattern:
    """Where a square Jacobian has entries, in column order, and the linear algebra on batches of them."""

    def __init__(self, rows: list[int], columns: list[int], size: int) -> None:
        self.size = size
        self._rows, self._columns = np.array(rows, dtype=int), np.array(columns, dtype=int)
        self._by_row = np.argsort(self._rows, kind="stable")
        self._row_starts = np.searchsorted(self._rows[self._by_row], np.arange(size))

    def reach(self, entries: Array, sizes: Array) -> Array:
        """``|J| sizes``: how far each equation moves when the unknowns move by ``sizes``."""
        moves = np.abs(entries * sizes[:, self._columns])
        return np.add.reduceat(moves[:, self._by_row], self._row_starts, axis=1)

    def solve(self, entries: Array, right: Array, sizes: Array) -> Array:
        """``J⁻¹ right`` for ``right`` shaped (system, equation, column), and NaN where J is singular.

        Pivots are chosen as if the unknowns were measured in ``sizes``.
        """
        if self.size == 1:
            return right / entries[:, :, None]
        reach = self.reach(entries, sizes)
        entries, right = entries / reach[:, self._rows], right / reach[:, :, None]
        if self.size > _LARGEST_DENSE:
            return np.array([self._solve_sparse(*pair) for pair in zip(entries, right, strict=True)])
        matrices = np.zeros((len(entries), self.size, self.size))
        matrices[:, self._rows, self._columns] = entries
        try:
            return np.linalg.solve(matrices, right)
        except np.linalg.LinAlgError:
            singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])
            matrices[singular], right[singular] = np.eye(self.size), np.nan
            return np.linalg.solve(matrices, right)

    def _solve_sparse(self, entries: Array, right: Array) -> Array:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        matrix = csc_array((entries, (self._rows, self._columns)), shape=(self.size, self.size))
        try:
            return splu(matrix).solve(right) if np.isfinite(entries).all() else np.full_like(right, np.nan)
        except RuntimeError:
            return np.full_like(right, np.nan)


@dataclass(frozen=True)
class Equations:
    """``evaluate`` takes rows of unknowns followed by knowns.

    It gives the residuals, the summed sizes of each equation's terms, and the entries of ``pattern``.
    """

    evaluate: Callable[[Array], list[Array]]
    pattern: Pattern


def newton(equations: Equations, starts: Array, known: Array, low: Array, high: Array) -> Array:
    """The root that damped steps within the bounds reach from each start, or NaN."""
    pattern = equations.pattern
    roots = np.full(starts.shape, np.nan)
    which, z, floor = np.arange(len(starts)), starts, 1e-30 * np.abs(starts) + 1e-150
    residuals, terms, entries = equations.evaluate(np.hstack([z, known]))
    idle = np.zeros(len(starts), dtype=int)
    for _ in range(_ITERATIONS):
        sizes = np.abs(z) + floor
        step = -pattern.solve(entries, residuals[:, :, None], np.where(z == 0, 1.0, sizes))[:, :, 0]
        scale = terms + pattern.reach(entries, sizes) + 1e-300
        error = (np.abs(residuals) / scale).max(axis=1)
        # The last step squares what is left of the error.
        short = (np.abs(step) <= 1e-8 * np.abs(z) + floor).all(axis=1) & np.isfinite(entries).all(axis=1)
        done = short | (error <= 2e-15)
        if done.any():
            last = np.where(np.abs(step[done]) <= 1e-3 * sizes[done], step[done], 0.0)
            roots[which[done]] = np.clip(z[done] + last, low, high)
        going = ~done & np.isfinite(step).all(axis=1) & (idle < _PATIENCE)
        if not going.all():
            if not going.any():
                break
            which, z, known, floor, idle = (a[going] for a in (which, z, known, floor, idle))
            step, scale, error, residuals, entries = (
                a[going] for a in (step, scale, error, residuals, entries)
            )
        scale += pattern.reach(entries, step)
        before = np.abs(residuals / scale).max(axis=1)
        moved, (residuals, terms, entries) = _damped(equations, z, known, step, residuals, scale, low, high)
        stuck = np.isnan(residuals[:, 0])
        at_noise = stuck & (error <= 1e-11)
        roots[which[at_noise]] = z[at_noise]
        idle += np.abs(residuals / scale).max(axis=1) > 0.9 * before
        z = moved
    return roots


def _damped(
    equations: Equations, z: Array, known: Array, step: Array, residuals: Array, scale: Array, *bounds: Array
) -> tuple[Array, list[Array]]:
    """The longest share of each step that lowers the scaled residuals. They are NaN where none does."""
    floor, ceiling = (z + _TO_BOUND * (bound - z) for bound in bounds)
    before = ((residuals / scale) ** 2).sum(axis=1)

    def attempt(rows: Array | slice, share: float) -> tuple[Array, list[Array], Array]:
        trial = np.minimum(np.maximum(z[rows] + share * step[rows], floor[rows]), ceiling[rows])
        found = equations.evaluate(np.hstack([trial, known[rows]]))
        after = ((found[0] / scale[rows]) ** 2).sum(axis=1)
        # A full step on which the linear model held is good, also where rounding hides the gain.
        good = (after <= (1 - 1e-4 * share) * before[rows]) | (after < (1e-6 if share == 1 else 0))
        if share == 1:
            good &= (after < before[rows]) | (trial == z[rows] + step[rows]).all(axis=1)
        return trial, found, good & np.isfinite(found[2]).all(axis=1)

    share = 1.0
    moved, results, good = attempt(slice(None), share)
    pending = np.flatnonzero(~good)
    while len(pending) and share > _SHORTEST_STEP:
        share *= 0.5 if share > 0.1 else 0.1
        moved[pending], found, good = attempt(pending, share)
        for result, part in zip(results, found, strict=True):
            result[pending] = part
        pending = pending[~good]
    results[0][pending] = np.nan
    return moved, results
