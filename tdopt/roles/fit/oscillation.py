"""Parameters along which a model oscillates, as along a frequency.

Each half cycle may hold a local fit of its own, and on a few points some of these aliases fit better than
the true frequency. Random starts would miss them, so they are counted here, and then visited one by one.
"""

from dataclasses import dataclass

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.regression import Regression
from tdopt.criteria.starts import Screen, trial_vectors
from tdopt.numerics.arrays import Array
from tdopt.numerics.effort import COSTLY_ROW
from tdopt.numerics.least_squares import levenberg

#: A residual oscillates if its slope changes sign more often than that of two peaks does.
_MOST_TURNS = 3
#: A wave below this share of the mean squared residual may be rounding. A wrong frequency fits a faint one.
_FAINT = 1e-6
#: For a sine of amplitude 1, the half cycles in an interval over its length times the lesser end slope.
_CYCLES_BY_SLOPE = 0.7
#: A scan starts twice in each half cycle, from the best of this many settings of the other parameters.
_STARTS_A_BASIN, _VARIATIONS = 2, 6
#: All its starts take a few steps, and then the best eighth go on.
_FIRST_STEPS, _LATER_STEPS, _SURVIVORS = 6, 25, 8
#: The starts in one batch, to bound the memory and the time between two looks at the deadline.
_BATCH = 2_000


@dataclass(frozen=True, eq=False)
class Oscillation:
    """Along the parameter ``index``, there are about ``counts`` half cycles up to each of ``nodes``."""

    index: int
    nodes: Array
    counts: Array

    @property
    def basins(self) -> float:
        return float(self.counts[-1])

    def at(self, shares: Array) -> Array:
        """The parameter's values at these shares of all its half cycles."""
        return np.interp(shares * self.basins, self.counts, self.nodes)


def oscillations(regression: Regression, fits: LocalFits) -> list[Oscillation]:
    """Those that show on the lines through any of ``fits``, the one with the most basins first."""
    found = []
    for index in np.flatnonzero(~regression.evaluator.linear):
        nodes = _nodes(regression.low[index], regression.high[index], regression.evaluator.cost)
        lines = np.repeat(fits.thetas, len(nodes), axis=0)
        lines[:, index] = np.tile(nodes, len(fits.rows))
        r, slopes = regression.linearised(lines, np.repeat(fits.rows, len(nodes)))
        shape = (len(fits.rows), len(nodes), -1)
        counts = _half_cycles(nodes, r.reshape(shape), slopes[..., index].reshape(shape), fits.values)
        line = int(counts[:, -1].argmax())
        each = Oscillation(int(index), nodes, counts[line])
        if each.basins > _MOST_TURNS and not _repeats(regression, fits.take(np.array([line])), each):
            found.append(each)
    return sorted(found, key=lambda each: -each.basins)


def scanned(
    regression: Regression, random: np.random.Generator, along: list[Oscillation], parents: Array
) -> LocalFits:
    """Rough local fits from every combination of half cycles ``along`` these parameters, the best first."""
    count = int(_STARTS_A_BASIN * np.prod([each.basins for each in along]))
    shares = random.random((count, len(along)))
    shares[:, 0] = (np.arange(count) + shares[:, 0]) / count
    rows, found = np.arange(len(regression.targets)), []
    for some in np.array_split(shares, -(-count * len(rows) // _BATCH)):
        size = len(some) * _VARIATIONS
        trials = random.permutation(trial_vectors(regression, random, size, parents)[-size:])
        for each, column in zip(along, some.T, strict=True):
            trials[:, each.index] = np.repeat(each.at(column), _VARIATIONS)
        thetas, _, values = Screen(regression, trials).fitted(rows)
        best = values.reshape(-1, _VARIATIONS).argmin(axis=1) + np.arange(0, values.size, _VARIATIONS)
        starts = LocalFits(best // size, thetas.reshape(values.size, -1)[best], values.flat[best])
        reached = regression.explored(starts, _FIRST_STEPS)
        ranks = reached.values.reshape(len(rows), -1).argsort(axis=1).argsort(axis=1).ravel()
        found.append(reached.take(ranks <= 8 + len(some) // _SURVIVORS))
    for more in found[1:]:
        found[0] = found[0].joined(more)
    fits = regression.explored(found[0], _LATER_STEPS)
    return fits.take(np.argsort(fits.values, kind="stable"))


def _nodes(low: float, high: float, cost: float) -> Array:
    """Values across the bounds, at uneven steps so that they keep time with no wave, and denser towards 0."""
    count = 32 if cost <= COSTLY_ROW else 16
    steps = np.arange(count) + 0.5 * np.sin(np.arange(count) ** 2.0)
    nodes = low + (high - low) * steps / steps[-1]
    far = max(high, -low)
    decades = np.geomspace(max(low, -high, 1e-8 * far), far, count // 2)[1:-1]
    return np.unique(np.concatenate([nodes, decades if far == high else -decades]).clip(low, high))


def _half_cycles(nodes: Array, r: Array, slopes: Array, values: Array) -> Array:
    """For each line, the half cycles up to each node of the residual (line, node, term) that has most.

    They follow from the slopes, which are known even where many cycles lie between two nodes.
    """
    known = np.isfinite(r) & np.isfinite(slopes)
    amplitudes = (np.where(known, r, -np.inf).max(axis=1) - np.where(known, r, np.inf).min(axis=1)) / 2
    slopes = np.where(known, slopes, 0.0)
    turns = (slopes[:, 1:] * slopes[:, :-1] < 0).sum(axis=1)
    matters = (turns > _MOST_TURNS) & (amplitudes**2 > _FAINT * values[:, None] / r.shape[2])
    rates = np.abs(slopes) / np.where(matters, amplitudes, np.inf)[:, None]
    steps = _CYCLES_BY_SLOPE * np.minimum(rates[:, 1:], rates[:, :-1]) * np.diff(nodes)[:, None]
    steps = steps[np.arange(len(r)), :, steps.sum(axis=1).argmax(axis=1)]
    # Single steps are noisy, so each is raised to the lesser of its neighbours' rates.
    rate = np.pad(steps / np.diff(nodes), ((0, 0), (1, 1)), "reflect")
    steps = np.maximum(steps, np.minimum(rate[:, :-2], rate[:, 2:]) * np.diff(nodes))
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))


def _repeats(regression: Regression, fit: LocalFits, along: Oscillation) -> bool:
    """Whether the model comes back to the same residuals again and again, as it does along a phase.

    All its cycles are then alike. Descents towards those residuals, from all over the line, tell.
    """
    count, index = 12, along.index
    rows, goal = np.repeat(fit.rows, count), regression.residuals(fit.thetas, fit.rows)

    def misses(values: Array, which: Array) -> tuple[Array, Array]:
        thetas = np.repeat(fit.thetas, len(values), axis=0)
        thetas[:, [index]] = values
        r, slopes = regression.linearised(thetas, rows[which])
        return r - goal, slopes[..., [index]]

    starts = along.at(np.arange(1, count + 1) * 0.6180339887498949 % 1)[:, None]
    ends, sums = levenberg(misses, starts, regression.low[[index]], regression.high[[index]], 1e-3, 12)
    places = np.interp([fit.thetas[0, index], *ends[:, 0]], along.nodes, along.counts)
    returns = (sums <= 1e-8 * fit.values[0]) & (np.abs(places[1:] - places[0]) > 0.5)
    return bool(returns.sum() >= count // 4)
