"""The quadratic model behind a step in the bound.

With masses z and parameter vectors θ, a point's height is ψ(x) = Σ_b z_b d(x, θ_b), and the bound is the
highest peak. For a change v of all z and θ, one step of sequential quadratic programming solves

    minimise t + ½ vᵀ H v   subject to   ψ(x_n) + ∇ψ(x_n)·v ≤ top + t   at every peak x_n.

Its multipliers w are a design. A peak moves by C_n G_n v, where G_n = ∂²ψ/∂x∂v and C_n = (−∂²ψ/∂x²)⁻¹, so

    H = Σ_n w_n (∂²ψ/∂θ² + G_nᵀ C_n G_n).

This is the local reduction of a semi-infinite program: Hettich and Kortanek (1993), SIAM Review 35.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.criteria.derivatives import expand, fit_hessians, peak_compliance
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.numerics.arrays import Array, eigenpairs
from tdopt.numerics.qp import EPIGRAPH, RIDGE, block_diagonal, maximise

#: Distances and slopes, as multiples of the top, are cut off here, so that the solver's numbers stay finite.
_HUGE_DISTANCE, _STEEPEST = 1e100, 1e6
#: The model of a peak's move is trusted this far, as a share of each range.
_FARTHEST_MOVE = 0.1
#: Masses and weights below these are the solver's rounding, and a smaller singular value means no constraint.
_NO_MASS, _NO_WEIGHT, _NO_CONSTRAINT = 1e-12, 1e-10, 1e-7


@dataclass(frozen=True, eq=False)
class BoundStep:
    """A new mixture, the relative fall in the bound that it promises, and the design that goes with it."""

    mixture: Mixture
    gain: float
    points: Array
    weights: Array

    @property
    def design(self) -> tuple[Array, Array]:
        return self.points[self.weights > 0], self.weights[self.weights > 0]


class BoundModel:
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
            d = np.minimum(e.d, _HUGE_DISTANCE)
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
        self._slopes = np.hstack(slopes).clip(-_STEEPEST * self._top, None) / self._top
        self._cross_slopes, self._gradients = (
            np.concatenate(cross_slopes, axis=2) / self._top,
            gradients / self._top,
        )
        self._compliance = peak_compliance(
            region, points, self._gradients, hessians / self._top, self._shortfalls
        )

    def step(self, design: tuple[Array, Array], damping: float) -> BoundStep | None:
        """The step, with the curvature weighed first by ``design`` and then by the step's own multipliers."""
        region, count = self._criterion.region, len(self._points)
        gaps = (((design[0][:, None] - self._points) / region.width) ** 2).sum(axis=2)
        weights = np.bincount(gaps.argmin(axis=1), design[1], count)
        low, high, balances, totals = self._limits()
        size, extra = self._slopes.shape[1], len(low) - self._slopes.shape[1]
        peaks = np.hstack([self._slopes, np.zeros((count, extra - 1)), -np.ones((count, 1))])
        rest = np.diag(np.r_[np.full(extra - 1, damping), EPIGRAPH])
        for _ in range(2):
            curvature = block_diagonal([self._curvature(weights, damping), rest])
            rows, limits = np.vstack([balances, peaks]), np.r_[totals, self._shortfalls]
            answer = maximise(-np.eye(len(low))[-1], curvature, low, high, rows, limits, len(balances))
            if answer is None or not (multipliers := answer[1][len(balances) :].clip(min=0)).any():
                return None
            change, weights = answer[0], multipliers / multipliers.sum()
        pull = self._gradients + self._cross_slopes @ change[:size]
        points = region.moved(
            self._points, (self._compliance @ pull[..., None])[..., 0].clip(-_FARTHEST_MOVE, _FARTHEST_MOVE)
        )
        gain = -change[-1] - change[:size] @ curvature[:size, :size] @ change[:size] / 2
        return BoundStep(self._changed(change), gain, points, weights)

    def spread_out(self, step: BoundStep, slack: float) -> tuple[Array, Array]:
        """The design of ``step``, evened out over the peaks that tie, as far as the fits stay stationary.

        Where many peaks tie, a design on few of them may let some other fit do better.
        """
        tied = np.flatnonzero((self._shortfalls <= slack / 10) | (step.weights > 0))
        slopes = np.vstack([np.ones(len(tied)), self._slopes[tied].T])
        _, sizes, directions = np.linalg.svd(
            slopes / np.fmax(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
        )
        free, weights = directions[(sizes > _NO_CONSTRAINT * sizes[0]).sum() :].T, step.weights[tied]
        if free.size:
            open_ended = np.full(free.shape[1], np.inf)
            answer = maximise(-weights @ free, np.eye(free.shape[1]), -open_ended, open_ended, -free, weights)
            weights = weights if answer is None else weights + free @ answer[0]
        used = weights > _NO_WEIGHT
        return step.points[tied][used], weights[used] / weights[used].sum()

    def _curvature(self, weights: Array, damping: float) -> Array:
        """H, made positive definite. Damping adds JᵀJ over all points: a trust region in the residuals."""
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
            values, vectors = eigenpairs(own / outer)
            values = np.abs(values) + max((1e-2 * damping) ** 2, RIDGE)
            own = (vectors * values[:, None]) @ vectors.mT * outer + 2 * damping * even
            blocks += [*(np.where(c > 0, c, c.max() or 1)[:, None, None] * own), damping * np.eye(len(c))]
        pulled = weights[:, None, None] * (self._compliance @ self._cross_slopes)
        moving = np.tensordot(self._cross_slopes, pulled, ((0, 1), (0, 1)))
        total = block_diagonal(blocks) + moving
        return total + RIDGE * np.diag(np.diag(total))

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
            masses = np.where(before + by_mass < _NO_MASS, 0, before + by_mass)
            # The heights follow mass times move, so a vector that gains mass must move less.
            shortening = np.where(masses > before, before / masses, 1)[:, None]
            thetas = rival.stepped(mixed.thetas, shortening * by_theta.reshape(mixed.thetas.shape))
            sums = np.bincount(mixed.rows, masses)[mixed.rows]
            by_rival.append(RivalMixture(mixed.rows, thetas, np.where(sums > 0, masses / sums, mixed.shares)))
        shares = (self._objective_shares() + change[:-1]).clip(min=0)
        return Mixture(tuple(by_rival), shares / shares.sum() @ self._criterion.objectives)
