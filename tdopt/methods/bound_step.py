"""Second-order steps on the other side of the problem: the mixture whose highest peak is lowest.

Steps in the design falter where the optimal design leaves a parameter undetermined, or where a peak is a
kink. This side is smooth there. Its constraints are the peaks, and their multipliers are the design.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdopt.criteria.derivatives import expand, fit_hessians, peak_compliance
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture, RivalMixture, pooled
from tdopt.criteria.regression import DesignRegression
from tdopt.methods.design_step import maximise
from tdopt.numerics.arrays import Array
from tdopt.numerics.qp import block_diagonal
from tdopt.roles.point.peaks import distinct
from tdopt.search.state import Search

_STEPS = 20
_CORRECTIONS = 3
_MOST_PEAKS = 100
_MOST_VARIABLES = 500
_EPIGRAPH = 0.05


@dataclass(frozen=True, eq=False)
class _Step:
    """A new mixture, the relative fall in the bound that it promises, and the design that goes with it."""

    mixture: Mixture
    gain: float
    points: Array
    weights: Array

    @property
    def design(self) -> tuple[Array, Array]:
        return self.points[self.weights > 0], self.weights[self.weights > 0]


@dataclass(frozen=True, eq=False)
class _State:
    """A mixture with its peaks, the height of the highest, and the latest guess at the design."""

    mixture: Mixture
    points: Array
    height: float
    design: tuple[Array, Array]


def lower_the_bound(search: Search, fit: FittedDesign) -> tuple[Array, Array] | None:
    """Improve the search's mixture, with the fits of ``fit`` on offer. The design that it ends at, if any."""
    criterion, region = search.criterion, search.region
    mixture = _with_fits(search.mixture, fit)
    if sum(mixed.thetas.size + len(mixed.rows) for mixed in mixture.by_rival) > _MOST_VARIABLES:
        return None
    here, damping, found = _reached(search, mixture, fit.points, (fit.points, fit.weights)), 1e-3, None
    for _ in range(_STEPS):
        if not 0 < here.height < np.inf or damping > 1e3:
            break
        with search.context.clock.counting("step"):
            model = _Model(criterion, here.mixture, here.points)
            step = model.step(here.design, damping)
        if not step:
            damping *= 30
            continue
        trial = _reached(search, _straightened(search, here, step.mixture), here.points, step.design)
        found, promised = step.design, step.gain * here.height
        if promised <= 1e-3 * search.slack and (damping <= 1e-3 or promised <= 1e-6 * search.slack):
            return model.spread_out(step, search.slack / here.height)
        trial = _corrected(search, here, trial, promised)
        fall = here.height - trial.height
        if fall > 0.05 * promised - 1e-11 * here.height:
            here, damping = trial, max(damping / (10 if fall > promised / 2 else 1), 1e-7)
        else:
            # A peak that the step has raised elsewhere is a constraint to remember.
            known = np.concatenate([here.points, trial.points[:10]])
            here = replace(here, points=known[np.unique(distinct(region, known, 1e-3))])
            damping = max(5 * damping, 1e-3)
    return found


def _straightened(search: Search, here: _State, stepped: Mixture) -> Mixture:
    """The mixture whose residuals at the peaks are those that the step's linear model has predicted.

    A straight step in the parameters is a curved one in the residuals, as when only V/K matters.
    """
    by_rival, points = [], here.points
    for rival, old, new in zip(search.criterion.rivals, here.mixture.by_rival, stepped.by_rival, strict=True):
        if not rival.convex:
            regression = DesignRegression(rival, points, np.ones(len(points)), rival.targets(points))
            new = replace(new, thetas=regression.straightened(old.rows, old.thetas, new.thetas))
        by_rival.append(new)
    return Mixture(tuple(by_rival), stepped.emphasis)


def _corrected(search: Search, here: _State, trial: _State, promised: float) -> _State:
    """A long step leaves the curved valley along which the peaks are level. Short ones lead back to it."""
    points = here.points
    for _ in range(_CORRECTIONS):
        if here.height - trial.height > promised / 3 or not trial.height < 100 * here.height:
            break
        points = np.concatenate([trial.points, points])
        points = points[np.unique(distinct(search.region, points, 1e-2))]
        with search.context.clock.counting("step"):
            back = _Model(search.criterion, trial.mixture, points).step(trial.design, 0.01, correcting=True)
        if (
            not back
            or (reached := _reached(search, back.mixture, points, trial.design)).height >= trial.height
        ):
            break
        trial = reached
    return trial


def _reached(search: Search, mixture: Mixture, near: Array, design: tuple[Array, Array]) -> _State:
    points, heights = search.peaks(mixture, near)
    kept = np.unique(distinct(search.region, points, 1e-4))[:_MOST_PEAKS]
    return _State(mixture, points[kept], float(heights[0]), design)


def _with_fits(mixture: Mixture, fit: FittedDesign) -> Mixture:
    """The mixture's vectors that have a share, and the best local fits of the design with none."""
    by_rival = []
    for mixed, local_fits in zip(mixture.by_rival, fit.local_fits, strict=True):
        mixed = mixed.take(mixed.shares > 0)
        near = local_fits.take(local_fits.values <= 1.5 * local_fits.best().values[local_fits.rows])
        by_rival.append(RivalMixture(*pooled([mixed, near]), np.r_[mixed.shares, np.zeros(len(near.rows))]))
    return Mixture(tuple(by_rival), mixture.emphasis)


class _Model:
    """The peaks' heights to second order, divided by the highest.

    The variables are each rival's parameters and masses, then the objectives' shares, then the bound.
    A vector's mass is its share times the share of the objective that its comparison counts in.
    """

    def __init__(self, criterion: Criterion, mixture: Mixture, points: Array) -> None:
        self._criterion, self._mixture, self._points = criterion, mixture, points
        region, everywhere = criterion.region, np.ones(len(points), dtype=bool)
        self._sizes = criterion.objectives.max(axis=0)
        self._comparison_shares = mixture.emphasis / np.where(self._sizes > 0, self._sizes, 1)
        self._coefficients, slopes, cross_slopes, heights, gradients, hessians = [], [], [], 0.0, 0.0, 0.0
        for rival, mixed in zip(criterion.rivals, mixture.by_rival, strict=True):
            e = expand(rival, region, points, mixed.rows, mixed.thetas, everywhere)
            unit = (self._sizes[rival.comparison] * rival.shares)[mixed.rows]
            c = unit * self._comparison_shares[rival.comparison[mixed.rows]] * mixed.shares
            d = np.minimum(e.d, 1e100)
            heights, gradients = heights + c @ d, gradients + np.tensordot(c, e.x, 1)
            hessians = hessians + np.tensordot(c, e.xx, 1)
            slopes += [np.einsum("b,bnp->nbp", c, e.theta).reshape(len(points), -1), d.T * unit]
            by_theta = np.einsum("b,bnpk->nkbp", c, e.theta_x)
            cross_slopes += [
                by_theta.reshape(*by_theta.shape[:2], mixed.thetas.size),
                np.einsum("b,bnk->nkb", unit, e.x),
            ]
            self._coefficients.append(c)
        self._top = np.max(heights)
        self._shortfalls = 1 - np.asarray(heights) / self._top
        self._slopes = np.hstack(slopes).clip(-1e6 * self._top, None) / self._top
        self._cross_slopes, self._gradients = (
            np.concatenate(cross_slopes, axis=2) / self._top,
            gradients / self._top,
        )
        self._compliance = peak_compliance(
            region, points, self._gradients, hessians / self._top, self._shortfalls
        )

    def step(self, design: tuple[Array, Array], damping: float, correcting: bool = False) -> _Step | None:
        """The step, with the curvature weighed first by ``design`` and then by the step's own multipliers."""
        region, count = self._criterion.region, len(self._points)
        gaps = (((design[0][:, None] - self._points) / region.width) ** 2).sum(axis=2)
        weights = np.bincount(gaps.argmin(axis=1), design[1], count)
        low, high, balances, totals = self._limits(correcting)
        size, extra = self._slopes.shape[1], len(low) - self._slopes.shape[1]
        peaks = np.hstack([self._slopes, np.zeros((count, extra - 1)), -np.ones((count, 1))])
        rest = np.diag(np.r_[np.full(extra - 1, damping), _EPIGRAPH])
        for _ in range(2):
            curvature = block_diagonal([self._curvature(weights, damping), rest])
            rows, limits = np.vstack([balances, peaks]), np.r_[totals, self._shortfalls]
            answer = maximise(-np.eye(len(low))[-1], curvature, low, high, rows, limits, len(balances))
            if answer is None or not (multipliers := answer[1][len(balances) :].clip(min=0)).any():
                return None
            change, weights = answer[0], multipliers / multipliers.sum()
        pull = self._gradients + self._cross_slopes @ change[:size]
        points = region.moved(self._points, (self._compliance @ pull[..., None])[..., 0].clip(-0.1, 0.1))
        gain = -change[-1] - change[:size] @ curvature[:size, :size] @ change[:size] / 2
        return _Step(self._changed(change), gain, points, weights)

    def spread_out(self, step: _Step, slack: float) -> tuple[Array, Array]:
        """The design of ``step``, evened out over the peaks that tie, as far as the fits stay stationary.

        Where many peaks tie, a design on few of them may let some other fit do better.
        """
        tied = np.flatnonzero((self._shortfalls <= slack / 10) | (step.weights > 0))
        slopes = np.vstack([np.ones(len(tied)), self._slopes[tied].T])
        _, sizes, directions = np.linalg.svd(
            slopes / np.fmax(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
        )
        free, weights = directions[(sizes > 1e-7 * sizes[0]).sum() :].T, step.weights[tied]
        if free.size:
            open_ended = np.full(free.shape[1], np.inf)
            answer = maximise(-weights @ free, np.eye(free.shape[1]), -open_ended, open_ended, -free, weights)
            weights = weights if answer is None else weights + free @ answer[0]
        return step.points[tied][weights > 1e-10], weights[weights > 1e-10] / weights[weights > 1e-10].sum()

    def _curvature(self, weights: Array, damping: float) -> Array:
        """Each fit's own Hessian, and what the peaks add by moving."""
        blocks, evenly = [], 0.99 * weights + 0.01 / len(weights)
        for rival, mixed, c in zip(
            self._criterion.rivals, self._mixture.by_rival, self._coefficients, strict=True
        ):
            own = fit_hessians(rival, self._points, weights, mixed.rows, mixed.thetas) / self._top
            slopes = np.nan_to_num(rival.slopes(self._points, mixed.rows, mixed.thetas, (), True)[1])
            sizes = np.einsum("bntp,bntp,n->bp", slopes, slopes, evenly) / self._top
            scale = np.sqrt(sizes + 1 / (self._sizes.max() * (rival.high - rival.low) ** 2))
            outer = scale[:, None] * scale[..., None]
            values, vectors = np.linalg.eigh(own / outer)
            # Damping follows each direction's own curvature, or it would halt correlated parameters.
            values = np.abs(values) * (1 + damping) + max(damping**2, 1e-13)
            own = (vectors * values[:, None]) @ vectors.mT * outer
            blocks += [*(np.where(c > 0, c, c.max() or 1)[:, None, None] * own), damping * np.eye(len(c))]
        moving = np.einsum(
            "n,nka,nkl,nlb->ab",
            weights,
            self._cross_slopes,
            self._compliance,
            self._cross_slopes,
            optimize=True,
        )
        total = block_diagonal(blocks) + moving
        return total + 1e-13 * np.diag(np.diag(total))

    def _limits(self, correcting: bool) -> tuple[Array, Array, Array, Array]:
        """Bounds on the changes, and equations that keep each row's masses in step with the objectives."""
        objectives = self._criterion.objectives / np.where(self._sizes > 0, self._sizes, 1)
        size, shares = self._slopes.shape[1], self._objective_shares()
        low, high, balances = list[Any](), list[Any](), list[Array]()
        for rival, mixed in zip(self._criterion.rivals, self._mixture.by_rival, strict=True):
            first = sum(map(len, low)) + mixed.thetas.size
            masses = self._comparison_shares[rival.comparison[mixed.rows]] * mixed.shares
            linear = rival.evaluator.linear
            free = linear if correcting and linear.any() else True
            low += [(free * (rival.low - mixed.thetas)).ravel(), -masses]
            high += [(free * (rival.high - mixed.thetas)).ravel(), np.full(len(masses), np.inf)]
            rows = np.zeros((rival.size, size + len(shares) + 1))
            rows[mixed.rows, first + np.arange(len(masses))] = 1
            rows[:, size:-1] = -objectives[:, rival.comparison].T
            balances.append(rows)
        balances.append(np.r_[np.zeros(size), np.ones(len(shares)), 0][None])
        low, high = [*low, -shares, [-np.inf]], [*high, np.full(len(shares) + 1, np.inf)]
        return (
            np.concatenate(low),
            np.concatenate(high),
            np.vstack(balances),
            np.zeros(sum(map(len, balances))),
        )

    def _objective_shares(self) -> Array:
        objectives = self._criterion.objectives
        return np.ones(1) if len(objectives) == 1 else self._comparison_shares[objectives.argmax(axis=1)]

    def _changed(self, change: Array) -> Mixture:
        by_rival = []
        for rival, mixed in zip(self._criterion.rivals, self._mixture.by_rival, strict=True):
            by_theta, by_mass, change = np.split(
                change, [mixed.thetas.size, mixed.thetas.size + len(mixed.rows)]
            )
            thetas = rival.stepped(mixed.thetas, by_theta.reshape(mixed.thetas.shape))
            masses = self._comparison_shares[rival.comparison[mixed.rows]] * mixed.shares + by_mass
            masses[masses < 1e-12] = 0
            sums = np.bincount(mixed.rows, masses)[mixed.rows]
            by_rival.append(RivalMixture(mixed.rows, thetas, np.where(sums > 0, masses / sums, mixed.shares)))
        shares = (self._objective_shares() + change[:-1]).clip(min=0)
        return Mixture(tuple(by_rival), shares / shares.sum() @ self._criterion.objectives)
