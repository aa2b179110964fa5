"""The saturated model, with a free mean for each group of replicates.

What a model loses against it is that model's lack of fit. What is left even then is the pure error.
"""

import numpy as np

from tdopt.lab.analysis.likelihood.roots import Roots
from tdopt.numerics.arrays import Array

_MOST_STEPS = 50
#: Up to so many cells, a dense system is solved faster than a sparse one is built.
_MOST_DENSE = 400
#: A gain in -2 log likelihood that no test would notice.
_NEGLIGIBLE = 1e-10


def saturated(likelihood: Roots, means: Array, spreads: Array, scale: float) -> tuple[Array, Array]:
    """The saturated model's mean for each observation, and the roots there.

    Within a cell it runs parallel to ``means``, which matters only where settings were corrected.
    """
    seen, data = likelihood.observations, likelihood.data
    spreads = likelihood.own(spreads)
    means = _shifted(likelihood, likelihood.own(means if data.is_pooled else likelihood.observed), spreads)
    # A mean far enough beyond the limit makes a cell that is censored throughout certain.
    is_open = (np.abs(seen.cell_sums(seen.side)) < seen.cell_sums(np.ones(len(seen.cell))))[seen.cell]
    is_exact = likelihood.complete[is_open].all() and not len(seen.linked)
    before_step: float = np.inf
    for _ in range(_MOST_STEPS):
        roots, own, before = likelihood.roots(means, spreads, scale)
        roots = np.where(is_open, roots, 0)
        total = float(roots @ roots)
        if is_exact or not abs(before_step - total) > _NEGLIGIBLE * (1 + total):
            break
        # Without censored values the problem is linear, and one step solves it.
        before_step, is_exact = total, likelihood.complete[is_open].all()
        # Gauss and Newton's step in each cell's shift: of the logarithm, where means must stay positive.
        by_shift = means if likelihood.family.low == 0 else np.ones_like(means)
        own = np.where(is_open, np.nan_to_num(own * by_shift, posinf=0, neginf=0), 0)
        step = _step(likelihood, roots, own, before * by_shift[seen.previous] * is_open[seen.linked])[
            seen.cell
        ]
        means = means * np.exp(step) if likelihood.family.low == 0 else means + step
    return means, roots


def _shifted(likelihood: Roots, means: Array, spreads: Array) -> Array:
    """``means`` moved to agree with the measurements in each cell, on average."""
    seen, family = likelihood.observations, likelihood.family
    if family.gaussian:
        shift = seen.cell_means(seen.value - likelihood.centres(means, spreads), 1 / spreads**2)
        return means * np.exp(shift) if family.logarithmic else means + shift
    measured, expected = seen.cell_means(seen.value), seen.cell_means(means)
    moved = means * (measured / expected)
    if family.binary:
        moved = np.where(measured > expected, 1 - (1 - means) * ((1 - measured) / (1 - expected)), moved)
    return np.where(np.isfinite(moved), moved, measured)


def _step(likelihood: Roots, roots: Array, own: Array, before: Array) -> Array:
    """The shifts s that minimise Σ (root + own·s[cell] + before·s[cell of the sample before])²."""
    seen = likelihood.observations
    if not len(seen.linked):
        return -np.nan_to_num(seen.cell_sums(own * roots) / seen.cell_sums(own**2))
    # The normal equations: each pair of a row's two entries adds its product.
    cells, later, earlier = seen.cell.max() + 1, seen.cell[seen.linked], seen.cell[seen.previous]
    side = seen.cell_sums(own * roots) + np.bincount(earlier, before * roots[seen.linked], cells)
    diagonal = seen.cell_sums(own**2) + np.bincount(earlier, before**2, cells)
    entries = np.r_[diagonal + (diagonal == 0), np.tile(own[seen.linked] * before, 2)]
    rows, columns = np.r_[np.arange(cells), later, earlier], np.r_[np.arange(cells), earlier, later]
    if cells <= _MOST_DENSE:
        normal = np.bincount(rows * cells + columns, entries, cells**2).reshape(cells, cells)
        return -np.linalg.solve(normal, side)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spsolve

    return -spsolve(csc_array((entries, (rows, columns))), side)
