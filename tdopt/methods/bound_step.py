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
from tdopt.numerics.arrays import Array
from tdopt.numerics.qp import block_diagonal, maximise
from tdopt.roles.point.peaks import distinct
from tdopt.search.state import Search

_STEPS = 20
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
    here, past = _guarded(search, here, np.concatenate([search.cuts.points[-40:], region.sample(24)])), []
    for _ in range(_STEPS):
        past.append(here.height)
        if not 0 < here.height < np.inf or _crawls(past, search.best.value):
            break
        with search.context.clock.counting("step"):
            model = _Model(criterion, here.mixture, here.points)
            step, mixture, damping = _damped(search, here, model, damping, max(past[-2:]))
        if not step:
            break
        trial = _reached(search, mixture, step.design[0], step.design)
        found, promised = step.design, step.gain * here.height
        if promised <= 1e-2 * search.slack and (damping <= 1e-2 or trial.height > here.height - promised / 2):
            return model.spread_out(step, search.slack / here.height)
        fall = here.height - trial.height
        if (
            trial.height
            < min(max(past[-2:]), here.height + 0.3 * promised) - 0.05 * promised + 1e-11 * here.height
        ):
            here = _guarded(search, trial, here.points)
            damping = max(damping / (10 if fall > promised / 2 else 2 if fall > 0 else 1), 1e-7)
        else:
            # A peak that the step has raised elsewhere is a constraint to remember.
            known = np.concatenate([here.points, trial.points[:10]])
            here = replace(here, points=known[np.unique(distinct(region, known, 1e-3))])
            damping *= 2
    return found


def _crawls(heights: list[float], value: float) -> bool:
    """Whether four steps have closed less than a tenth of the gap, and show no sign of ending."""
    if len(heights) < 5:
        return False
    first, middle, last = heights[-5::2]
    return first - last < 0.1 * (first - value) and abs(middle - last) >= 0.1 * (first - middle)


def _damped(
    search: Search, here: _State, model: "_Model", damping: float, ceiling: float
) -> tuple[_Step | None, Mixture, float]:
    """The least damped step that keeps the known points below ``ceiling``, its mixture and its damping."""
    while damping <= 1e3:
        if step := model.step(here.design, damping):
            mixture, promised = _straightened(search, here, step.mixture), step.gain * here.height
            height = search.criterion.sensitivity(
                np.concatenate([here.points, step.design[0]]), mixture
            ).max()
            if (
                height < min(ceiling, here.height + 0.3 * promised) - 0.05 * promised
                or promised <= 1e-2 * search.slack
            ):
                return step, mixture, damping
        damping = max(5 * damping, 1e-3)
    return None, here.mixture, damping


def _guarded(search: Search, state: _State, others: Array) -> _State:
    """The state with the highest of ``others`` as constraints too, where no peak is near them.

    On a ridge, a step that lowers the peak raises the other end. These points let it see that coming.
    """
    heights = search.criterion.sensitivity(others, state.mixture)
    points = np.concatenate([state.points, others[np.argsort(-heights, kind="stable")[:_MOST_PEAKS]]])
    kept = np.union1d(np.arange(len(state.points)), distinct(search.region, points, 2e-2))
    return replace(state, points=points[kept[: len(state.points) + 40]])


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
        self._jacobians = [
            np.nan_to_num(rival.slopes(points, mixed.rows, mixed.thetas, (), True)[1], posinf=0, neginf=0)
            for rival, mixed in zip(criterion.rivals, mixture.by_rival, strict=True)
        ]
        self._bends: list[Array] = []
        self._shortfalls = 1 - np.asarray(heights) / self._top
        self._slopes = np.hstack(slopes).clip(-1e6 * self._top, None) / self._top
        self._cross_slopes, self._gradients = (
            np.concatenate(cross_slopes, axis=2) / self._top,
            gradients / self._top,
        )
        self._compliance = peak_compliance(
            region, points, self._gradients, hessians / self._top, self._shortfalls
        )

    def step(self, design: tuple[Array, Array], damping: float) -> _Step | None:
        """The step, with the curvature weighed first by ``design`` and then by the step's own multipliers."""
        region, count = self._criterion.region, len(self._points)
        gaps = (((design[0][:, None] - self._points) / region.width) ** 2).sum(axis=2)
        weights = np.bincount(gaps.argmin(axis=1), design[1], count)
        low, high, balances, totals = self._limits()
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
        blocks = []
        for number, (rival, mixed) in enumerate(
            zip(self._criterion.rivals, self._mixture.by_rival, strict=True)
        ):
            c, jacobian = self._coefficients[number], self._jacobians[number]
            squares = jacobian.mT @ jacobian / self._top
            own, even = 2 * np.tensordot(weights, squares, (0, 1)), squares.mean(axis=1)
            if number == len(self._bends):
                # The residuals' own curvature is costly, and is kept from the first weights.
                whole = fit_hessians(rival, self._points, weights, mixed.rows, mixed.thetas) / self._top
                self._bends.append(whole - own)
            own += self._bends[number]
            scale = np.sqrt(
                np.einsum("bpp->bp", even) + 1 / (self._sizes.max() * (rival.high - rival.low) ** 2)
            )
            outer = scale[:, None] * scale[..., None]
            values, vectors = np.linalg.eigh(own / outer)
            values = np.abs(values) + max((1e-2 * damping) ** 2, 1e-13)
            own = (vectors * values[:, None]) @ vectors.mT * outer + 2 * damping * even
            blocks += [*(np.where(c > 0, c, c.max() or 1)[:, None, None] * own), damping * np.eye(len(c))]
        pulled = weights[:, None, None] * (self._compliance @ self._cross_slopes)
        moving = np.tensordot(self._cross_slopes, pulled, ((0, 1), (0, 1)))
        total = block_diagonal(blocks) + moving
        return total + 1e-13 * np.diag(np.diag(total))

    def _limits(self) -> tuple[Array, Array, Array, Array]:
        """Bounds on the changes, and equations that keep each row's masses in step with the objectives."""
        objectives = self._criterion.objectives / np.where(self._sizes > 0, self._sizes, 1)
        size, shares = self._slopes.shape[1], self._objective_shares()
        low, high, balances = list[Any](), list[Any](), list[Array]()
        for rival, mixed in zip(self._criterion.rivals, self._mixture.by_rival, strict=True):
            first = sum(map(len, low)) + mixed.thetas.size
            masses = self._comparison_shares[rival.comparison[mixed.rows]] * mixed.shares
            low += [(rival.low - mixed.thetas).ravel(), -masses]
            high += [(rival.high - mixed.thetas).ravel(), np.full(len(masses), np.inf)]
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
            before = self._comparison_shares[rival.comparison[mixed.rows]] * mixed.shares
            masses = np.where(before + by_mass < 1e-12, 0, before + by_mass)
            # The heights follow mass times move, so a vector that gains mass must move less.
            shortening = np.where(masses > before, before / masses, 1)[:, None]
            thetas = rival.stepped(mixed.thetas, shortening * by_theta.reshape(mixed.thetas.shape))
            sums = np.bincount(mixed.rows, masses)[mixed.rows]
            by_rival.append(RivalMixture(mixed.rows, thetas, np.where(sums > 0, masses / sums, mixed.shares)))
        shares = (self._objective_shares() + change[:-1]).clip(min=0)
        return Mixture(tuple(by_rival), shares / shares.sum() @ self._criterion.objectives)
