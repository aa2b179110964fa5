"""A second-order step that moves points and weights together.

A local fit's value is V(ξ) = min over θ of F(ξ, θ), where F = Σ w d(x, θ) and ξ holds the weights and points.
By the implicit function theorem, with A = ∂²F/∂θ² and B = ∂²F/∂θ∂ξ, a step s moves the fit by −A⁻¹B s, and

    V(ξ + s) ≈ V + ∂F/∂ξ·s + ½ sᵀ (∂²F/∂ξ² − Bᵀ A⁻¹ B) s.

Fits that nearly tie, and maximin's objectives, enter the quadratic program as constraints. So do *cuts*:
earlier fits, held fixed. Their multipliers are the shares of the mixture that bounds the optimum. See Fiacco
(1983), *Introduction to Sensitivity and Stability Analysis in Nonlinear Programming*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdopt.criteria.derivatives import concave_model, expand, fit_hessians
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, LocalFits, Mixture, RivalMixture, Starts, pooled
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array, eigenpairs, on_bound
from tdopt.numerics.qp import EPIGRAPH, RIDGE, block_diagonal, maximise

#: The fits and cuts besides the best that become constraints, so that the program stays small.
_MOST_TIES = 40
#: The program is solved again, at most so often, with the shares that it gave and the bounds that it met.
_PASSES = 4
#: The least curvature of a fit's scaled Hessian: near rounding if it is exact, or a difference's error.
_FLATTEST_EXACT, _FLATTEST = 1e-14, 1e-11


@dataclass(frozen=True, eq=False)
class Proposal:
    """Changes to the weights, the points (in unit steps) and the parameters of ``mixture``."""

    weights: Array
    points: Array
    mixture: Mixture
    thetas: tuple[Array, ...]
    gain: float


class _Local:
    """The quadratic model of each chosen fit of one rival, in the weights and then the moving points.

    With WᵀW = A⁻¹, ``factor`` is W B, and ``offset`` is W ∂F/∂θ, which is 0 at an exact fit. ``rates`` is the
    gradient of the value. The vectors that are ``fixed`` are cuts.
    """

    def __init__(
        self,
        criterion: Criterion,
        rival: Rival,
        fit: FittedDesign,
        local_fits: LocalFits,
        fixed: Array,
        moving: Array,
    ) -> None:
        self.fixed = fixed
        self.rival, self.local_fits = rival, local_fits
        rows, thetas, weights = local_fits.rows, local_fits.thetas, fit.weights
        self.expansion = e = expand(rival, criterion.region, fit.points, rows, thetas, moving)
        count, size = thetas.shape
        by_points = (e.x * weights[:, None])[:, moving].reshape(count, -1)
        self.slopes = np.hstack([np.minimum(e.d - local_fits.values[:, None], 1e100), by_points])
        mixed = (e.theta_x * weights[:, None, None])[:, moving].transpose(0, 2, 1, 3)
        self._coupling = np.concatenate([e.theta.mT, mixed.reshape(count, size, by_points.shape[1])], axis=2)
        self._gradient = weights @ e.theta
        self._hessians = np.zeros((count, size, size))
        self._hessians[~fixed] = fit_hessians(rival, fit.points, weights, rows[~fixed], thetas[~fixed])
        self._hessians[~np.isfinite(self._hessians)] = 0
        self._held = self._leaving(-self._gradient) | fixed[:, None]
        self.shares = 1.0 * local_fits.leading
        self._eliminate()

    def changes(self, step: Array) -> Array:
        """How the fitted parameters follow a step in the design."""
        return -((self.offset + self.factor @ step)[:, None] @ self._whitener)[:, 0]

    def hold(self, step: Array) -> bool:
        """Hold the parameters that ``step`` would push off their bounds. Whether there were any."""
        leaving = self._leaving(self.changes(step)) & ~self._held & (self.shares > 0)[:, None]
        if leaving.any():
            self._held |= leaving
            self._eliminate()
        return bool(leaving.any())

    def _leaving(self, direction: Array) -> Array:
        thetas, rival = self.local_fits.thetas, self.rival
        return (on_bound(thetas, rival.low) & (direction < 0)) | (
            on_bound(thetas, rival.high) & (direction > 0)
        )

    def _eliminate(self) -> None:
        """Factor each fit's inverse Hessian. A direction that the design leaves open gets a slight cost."""
        free, width = ~self._held, self.rival.high - self.rival.low
        diagonal = np.abs(np.einsum("bpp->bp", self._hessians)) + self.local_fits.values[:, None] / width**2
        inverse = np.where(free & (diagonal > 0), diagonal**-0.5, 0.0)
        values, vectors = eigenpairs(self._hessians * inverse[:, None] * inverse[..., None])
        floor = _FLATTEST_EXACT if self.rival.convex else _FLATTEST
        self._whitener = vectors.mT * inverse[:, None] / np.sqrt(np.maximum(np.abs(values), floor))[..., None]
        self.factor = self._whitener @ self._coupling
        self.offset = (self._whitener @ self._gradient[..., None])[..., 0]
        self.rates = self.slopes - (self.offset[:, None] @ self.factor)[:, 0]


def propose(
    criterion: Criterion,
    fit: FittedDesign,
    radius: float,
    damping: float,
    cuts: Sequence[Starts] = (),
) -> Proposal | None:
    """The step that is best by the quadratic models, with no point moving farther than ``radius``."""
    moving = (fit.weights > 0) & (radius > 0) & (len(criterion.region.moving) > 0)
    models = [
        _Local(
            criterion,
            rival,
            fit,
            *_contenders(rival, fit, fit.local_fits[number], [each[number] for each in cuts]),
            moving,
        )
        for number, rival in enumerate(criterion.rivals)
    ]
    program = _Program(criterion, fit, models, moving, radius, damping)
    step = None
    for attempt in range(_PASSES):
        if (step := program.solve()) is None:
            return None
        changed = [model.hold(step) for model in models]
        if not any(changed) and (attempt >= 1 or not program.has_choices):
            break
    assert step is not None
    points = np.zeros((len(fit.points), len(criterion.region.moving)))
    points[moving] = step[len(points) :].reshape(moving.sum(), points.shape[1])
    used = [~each.fixed | (each.shares > 0) for each in models]
    by_rival = tuple(
        RivalMixture(each.local_fits.rows, each.local_fits.thetas, each.shares).take(kept)
        for each, kept in zip(models, used, strict=True)
    )
    thetas = tuple(model.changes(step)[kept] for model, kept in zip(models, used, strict=True))
    return Proposal(
        step[: len(points)], points, Mixture(by_rival, program.emphasis), thetas, program.gain * fit.value
    )


def _contenders(
    rival: Rival, fit: FittedDesign, local_fits: LocalFits, cuts: list[LocalFits | RivalMixture]
) -> tuple[LocalFits, Array]:
    """Each row's best fit, and the other fits and cuts that come closest to theirs; and which are cuts."""
    if local_fits.leading.all() and not cuts:
        return local_fits, ~local_fits.leading
    best, leaders, count = local_fits.best().values, np.flatnonzero(local_fits.leading), len(local_fits.rows)
    if cuts and not rival.convex:
        rows, thetas = pooled(cuts)
        support = fit.weights > 0
        values = rival.distances(fit.points[support], rows, thetas) @ fit.weights[support]
        local_fits = local_fits.joined(LocalFits(rows, thetas, values).take(values < np.inf))
    lags = np.nan_to_num(local_fits.values / best[local_fits.rows])
    lags[leaders] = -np.inf
    chosen = np.argsort(lags, kind="stable")[: rival.size + _MOST_TIES]
    chosen = chosen[np.argsort(local_fits.rows[chosen], kind="stable")]
    return local_fits.take(chosen), chosen >= count


class _Program:
    """The quadratic program, with values divided by the design's.

    Its variables are the step, a change of value for each row with several fits, and the total gain.
    """

    def __init__(
        self,
        criterion: Criterion,
        fit: FittedDesign,
        models: list[_Local],
        moving: Array,
        radius: float,
        damping: float,
    ) -> None:
        self._criterion, self._fit, self._models = criterion, fit, models
        self._moving, self._radius, self._damping = moving, radius, damping
        self._tied = [
            np.flatnonzero(np.bincount(each.local_fits.rows)[each.local_fits.rows] > 1) for each in models
        ]
        self.has_choices = len(criterion.objectives) > 1 or any(len(each) for each in self._tied)
        self.emphasis, self.gain = fit.mixture.emphasis, 0.0

    def solve(self) -> Array | None:
        """The step. Its multipliers update the shares and the emphasis, which weigh the curvature."""
        fit, region, moving = self._fit, self._criterion.region, self._moving
        count, curvature = len(fit.weights), self._curvature()
        size = len(curvature)
        scores, ties, limits = self._minima(size)
        extra = scores.shape[1] - size
        down, up = region.room(fit.points[moving])
        excess, normals = region.excesses(fit.points[moving])
        walls = np.zeros((excess.size, size + extra))
        walls[:, count:size] = block_diagonal(normals)
        total = np.r_[np.ones(count), np.zeros(size + extra - count)]
        answer = maximise(
            np.eye(size + extra)[-1],
            block_diagonal([curvature, EPIGRAPH * np.diag(np.r_[np.full(extra - 1, 1 / extra), 1])]),
            np.r_[-fit.weights, np.maximum(down, -self._radius).ravel(), np.full(extra, -np.inf)],
            np.r_[np.full(count, np.inf), np.minimum(up, self._radius).ravel(), np.full(extra, np.inf)],
            np.vstack([total, scores, ties, walls]),
            np.r_[0, limits, -excess.clip(max=0).ravel()],
            equalities=1,
        )
        if answer is None:
            return None
        step = answer[0][:size]
        self.gain = answer[0][-1] - step @ curvature @ step / 2
        self._share_out(answer[1][1:].clip(min=0))
        return step

    def _curvature(self) -> Array:
        fit, moving, count = self._fit, self._moving, len(self._fit.weights)
        total, gradients, hessians = np.zeros(()), np.zeros(()), np.zeros(())
        for model in self._models:
            rival = model.rival
            coefficients = (
                (self.emphasis[rival.comparison] * rival.shares)[model.local_fits.rows]
                * model.shares
                / fit.value
            )
            factor = (np.sqrt(coefficients)[:, None, None] * model.factor).reshape(-1, model.slopes.shape[1])
            total = total + factor.T @ factor
            gradients = gradients + np.tensordot(coefficients, model.expansion.x[:, moving], 1)
            hessians = hessians + np.tensordot(coefficients, model.expansion.xx[:, moving], 1)
        blocks = [self._damping * np.eye(count)]
        if moving.any():
            own = concave_model(self._criterion.region, fit.points[moving], gradients, hessians)[0]
            blocks += list(fit.weights[moving, None, None] * own)
        total = total + block_diagonal(blocks)
        return total + RIDGE * np.diag(np.diag(total))

    def _minima(self, size: int) -> tuple[Array, Array, Array]:
        """Rows that keep the gain below each objective's, and each tied row's change below its fits'."""
        fit, objectives = self._fit, self._criterion.objectives
        sizes, rates, columns, ties, limits = objectives.max(axis=0) / fit.value, 0.0, [], [], []
        for model, tied in zip(self._models, self._tied, strict=True):
            rival, (rows, values) = model.rival, (model.local_fits.rows, model.local_fits.values)
            weights = objectives[:, rival.comparison[rows]] * rival.shares[rows] / fit.value
            weights[:, tied] = 0
            rates = rates + weights @ model.rates
            for k in tied:
                comparison, share = rival.comparison[rows[k]], rival.shares[rows[k]]
                if model.local_fits.leading[k]:
                    columns.append(objectives[:, comparison] / (objectives[:, comparison].max() or 1))
                    best = values[k]
                ties.append((len(columns) - 1, -sizes[comparison] * share * model.rates[k]))
                limits.append(sizes[comparison] * share * (values[k] - best))
        scores = np.column_stack([-rates, *(-column for column in columns), np.ones(len(objectives))])
        below = np.array([np.r_[rate, np.eye(len(columns) + 1)[column]] for column, rate in ties])
        shortfalls = objectives @ fit.comparison_values / fit.value - 1
        return scores, below.reshape(len(ties), size + len(columns) + 1), np.r_[shortfalls, limits]

    def _share_out(self, multipliers: Array) -> None:
        objectives = self._criterion.objectives
        scores, multipliers = multipliers[: len(objectives)], multipliers[len(objectives) :]
        if scores.any():
            self.emphasis = scores / scores.sum() @ objectives
        for model, tied in zip(self._models, self._tied, strict=True):
            shares = np.zeros(len(model.shares))
            shares[tied], multipliers = multipliers[: len(tied)], multipliers[len(tied) :]
            sums = np.bincount(model.local_fits.rows, shares)[model.local_fits.rows]
            model.shares = np.divide(shares, sums, out=1.0 * model.local_fits.leading, where=sums > 0)
