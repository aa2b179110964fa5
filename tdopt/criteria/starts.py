"""Where fits start from."""

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.regression import DesignRegression, Regression
from tdopt.criteria.rival import BATCH, Rival
from tdopt.numerics.arrays import Array, thinned
from tdopt.numerics.sobol import sobol
from tdopt.numerics.trials import draw_trials

#: How far below a bound the logarithmic half of ``spread_starts`` reaches, where the other bound is 0.
_DECADES = 6
#: A trial stands for a basin of its own unless a better one's residuals lie within this share of its value.
_SAME_BASIN = 0.05
#: The pairs of trials, over all rows, whose residuals are compared for that.
_PAIRS = 100_000


def sobol_starts(low: Array, high: Array, count: int) -> Array:
    """The paper's starts: Sobol points in the box, from its centre on."""
    return low + sobol(count + 1, len(low))[1:] * (high - low)


def spread_starts(low: Array, high: Array, count: int, seed: int = 0) -> Array:
    """Points in the box, half of them even and half on a logarithmic scale, for bounds that span decades."""
    if not len(low):
        return np.empty((count, 0))
    even = low + sobol(count - count // 2, len(low), seed) * (high - low)
    unit = sobol(max(count // 2, 1), len(low), seed + 1)[: count // 2]
    columns = [_logarithmic(unit[:, k], low[k], high[k]) for k in range(len(low))]
    starts = np.empty((count, len(low)))
    starts[0::2], starts[1::2] = even, np.column_stack(columns)
    return starts.clip(low, high)


def _logarithmic(unit: Array, low: float, high: float) -> Array:
    if low > 0 or high < 0:
        return low * (high / low) ** unit
    if low < 0 < high:
        return np.where(unit < 0.5, low, high) * 10 ** (_DECADES * (np.abs(2 * unit - 1) - 1))
    return (low + high) * 10 ** (-_DECADES * unit)


def screened_starts(
    rival: Rival, points: Array, weights: Array, trials: int, keep: int, seed: int
) -> tuple[Array, Array]:
    """Rows and starts: for each row up to ``keep`` of the most promising of ``trials`` parameter vectors."""
    regression = DesignRegression(rival, points, weights, rival.targets(points))
    drawn = trial_vectors(regression, np.random.default_rng(seed), trials, np.empty((0, len(rival.low))))
    starts = promising(regression, drawn, keep)
    return starts.rows, starts.thetas


def trial_vectors(regression: Regression, random: np.random.Generator, count: int, parents: Array) -> Array:
    """Trials for ``promising``, with the ``parents`` among them. It solves for the linear parameters."""
    drawn = ~_solved_for(regression)
    if regression.evaluator.linear.all():
        # Such a fit is nonlinear only through the noise. It is varied around the solutions for squares.
        screen = Screen(regression, np.zeros((1, len(drawn))), drawn)
        rows = thinned(np.arange(len(regression.targets)), 4)
        parents = np.vstack([parents, *(screen.fitted(rows, flat)[0][:, 0] for flat in (False, True))])
    parents, low, high = parents[:, drawn], regression.low[drawn], regression.high[drawn]
    complete = parents[~np.isnan(parents).any(axis=1)].clip(low, high)
    trials = np.zeros((len(complete) + count, len(drawn)))
    if not drawn.any():
        return trials[:1]
    trials[:, drawn] = np.vstack(
        [complete, draw_trials(random, count, low, high, regression.settings, parents)]
    )
    return trials


def _solved_for(regression: Regression) -> Array:
    """The parameters that trials leave open: the linear ones, unless that would leave nothing to vary."""
    linear = regression.evaluator.linear
    return linear & (not linear.all())


def promising(
    regression: Regression, trials: Array, keep: int, others: int = 0, rows: Array | None = None
) -> LocalFits:
    """Starts for each of ``rows``: up to ``keep`` trials that stand for the lowest basins.

    A trial's value says little about where its descent ends, so ``others`` more are taken as they come.
    """
    rows = np.arange(len(regression.targets)) if rows is None else rows
    screen, parts = Screen(regression, trials), []
    step = max(1, BATCH // screen.means.size)
    for first in range(0, len(rows), step):
        some = rows[first : first + step]
        thetas, r, values = screen.fitted(some)
        if regression.evaluator.linear.any() and (failed := values == np.inf).mean() > 0.5:
            for old, new in zip((thetas, r, values), screen.fitted(some, flat=True), strict=True):
                old[failed] = new[failed]
        order = np.argsort(values, axis=1, kind="stable")
        leading = order[:, : max(2 * keep, int((_PAIRS / len(rows)) ** 0.5))]
        each = np.arange(len(some))[:, None]
        alone = _alone(r[each, leading], values[each, leading])
        chosen = np.zeros(values.shape, dtype=bool)
        chosen[each, leading] = alone & (alone.cumsum(axis=1) <= keep)
        if others:
            # Trials of one value lie on a plateau, where no parameter has an effect.
            ranked, lively = values[each, order], np.zeros(values.shape, dtype=bool)
            lively[each, order[:, 1:]] = (ranked[:, 1:] > ranked[:, :-1] * (1 + 1e-7)) & (
                ranked[:, 1:] < np.inf
            )
            lively[each, order[:, len(trials) // 2 :]] &= order[:, len(trials) // 2 :] % 4 == 0
            lively &= ~chosen
            chosen |= lively & (lively[:, ::-1].cumsum(axis=1)[:, ::-1] <= others)
        parts.append((some[np.nonzero(chosen)[0]], thetas[chosen], values[chosen]))
    return LocalFits(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _alone(r: Array, values: Array) -> Array:
    """Whether each trial (row, trial), in order of value, has no better one with nearly its residuals."""
    gaps = values[..., None] + values[:, None] - 2 * r @ r.mT
    near = (gaps <= _SAME_BASIN * values[..., None]) & np.tri(values.shape[1], k=-1, dtype=bool)
    alone = ~near.any(axis=2) & (values < np.inf)
    alone[:, 0] = True
    return alone


class Screen:
    """A model at many ``trials``, from which each row's best linear parameters follow without more calls.

    The means are m + B β in the linear parameters β. With W the slope of the residuals by the means at the
    targets y, the β that minimises |W (m + B β − y)|² is exact for sums of squares, and close otherwise.
    """

    def __init__(self, regression: Regression, trials: Array, solved: Array | None = None) -> None:
        self._regression = regression
        self._solved = np.flatnonzero(_solved_for(regression) if solved is None else solved)
        self._low, self._high = regression.low[self._solved], regression.high[self._solved]
        self._trials = trials.copy()
        self._trials[:, self._solved] = np.clip(0.0, self._low, self._high)
        columns = tuple((regression.points.shape[1] + self._solved).tolist())
        self.means, self._basis = regression.means(self._trials, columns)

    def fitted(self, rows: Array, flat: bool = False) -> tuple[Array, Array, Array]:
        """The parameters (row, trial, parameter), the residuals (row, trial, term) and their sums.

        With ``flat``, the linear parameters aim at the targets' average, which keeps a mean within its range.
        """
        targets, means = self._regression.targets[rows], self.means[None]
        thetas = np.repeat(self._trials[None], len(rows), axis=0)
        if len(self._solved):
            changes = self._changes(0 * targets + targets.mean(axis=1, keepdims=True) if flat else targets)
            thetas[..., self._solved] += changes.transpose(2, 0, 1)
            shift = self._basis.reshape(len(changes), -1, len(self._solved)) @ changes
            means = means + shift.transpose(2, 0, 1).reshape(len(rows), *self.means.shape)
        r = self._regression.misses(targets[:, None], means)
        values = np.einsum("...t,...t->...", r, r)
        values[~(values < np.inf)] = np.inf
        return thetas.clip(self._regression.low, self._regression.high), r, values

    def _changes(self, targets: Array) -> Array:
        """What to add to the linear parameters (trial, parameter, row), within their bounds."""
        count, size = len(self._trials), len(self._solved)
        columns = np.concatenate([self._basis, self.means[..., None]], axis=-1).transpose(1, 2, 0, 3)
        columns = np.concatenate(
            [columns.reshape(*targets.shape[1:], -1), targets.transpose(1, 2, 0)], axis=-1
        )
        weighted = self._regression.chain(targets[:1], targets[:1], columns[None])[1][0]
        weighted = np.where(np.abs(weighted) < 1e140, weighted, 0.0)
        own = weighted[:, : -len(targets)].reshape(-1, count, size + 1).swapaxes(0, 1)
        basis, misses = own[..., :size], weighted[:, -len(targets) :] - own[..., size:]
        normal, pulls = basis.mT @ basis, basis.mT @ misses
        norms = np.sqrt(normal.diagonal(axis1=1, axis2=2))[..., None] + 1e-150
        normal, pulls = normal / norms / norms.mT + 1e-12 * np.eye(size), pulls / norms
        start = self._trials[0, self._solved]
        down, up = norms * (self._low - start)[:, None], norms * (self._high - start)[:, None]
        changes = (pulls if size == 1 else np.linalg.solve(normal, pulls)).clip(down, up)
        # Where one has been stopped by a bound, sweeps of Gauss and Seidel let the others adjust.
        for k in [*range(size)] * 2 * (size > 1):
            rest = pulls[:, k] - (normal[:, [k]] @ changes)[:, 0]
            changes[:, k] = (changes[:, k] + rest).clip(down[:, k], up[:, k])
        return changes / norms
