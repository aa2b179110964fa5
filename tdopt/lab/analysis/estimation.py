"""Fitting one model to measurements."""

from dataclasses import dataclass

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.starts import spread_starts
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import evaluate, paired
from tdopt.evaluators.compile import compile_model
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import Array, comparable_slopes, on_bounds, rank, thinned
from tdopt.numerics.least_squares import levenberg
from tdopt.parallel.workers import Workers
from tdopt.problem.models.base import BaseModel

#: What the starts of one model may cost for each step, in microseconds.
_MICROSECONDS = 20_000
_POINTS_FOR_STARTS = 100
_FINALISTS = 3


@dataclass(frozen=True, eq=False)
class Estimates:
    """A model at its best fit. ``misfit`` is infinite if the data are impossible under it."""

    evaluator: Evaluator
    theta: Array
    at_bounds: Array
    means: Array
    spreads: Array
    misfit: float
    #: The number of measured means that the fit can match.
    rank: int
    #: At the noise's stated size. NaN for a parameter on a bound, or one that the data do not determine.
    errors: Array

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.evaluator.free, self.theta.tolist(), strict=True))


def fitting_bounds(model: BaseModel) -> dict[str, tuple[float, float]]:
    """The model's bounds, and the range of its prior for the uncertain parameters that have none."""
    bounds = model.bounds
    if model.prior is not None:
        for name, column in zip(model.prior.names, model.prior.values.T, strict=True):
            if column.min() < column.max():
                bounds.setdefault(name, (float(column.min()), float(column.max())))
    return bounds


def without_prior(model: BaseModel, values: dict[str, float] | None = None) -> BaseModel:
    """The model at ``values``, and otherwise at the first row of its prior."""
    prior = model.prior
    first = {} if prior is None else dict(zip(prior.names, prior.values[0].tolist(), strict=True))
    return model.with_values(first | (values or {}))


def estimate(likelihood: Likelihood, name: str) -> Estimates:
    """The best of many local fits. A spread that depends on the mean is updated until it settles."""
    problem, points = likelihood.problem, likelihood.data.points
    model = problem.models[name]
    bounds = fitting_bounds(model)
    plain = problem.replace(models={**problem.models, name: without_prior(model)})
    low, high = np.array(list(bounds.values())).reshape(-1, 2).T
    fitter = _Fitter(compile_model(plain, name, tuple(bounds)), low, high)
    given = np.array([model.values.get(each, sum(pair) / 2) for each, pair in bounds.items()])
    with np.errstate(all="ignore"):
        spreads = likelihood.observed_spreads()
        # A reading near 0 must not get all the weight before there is a fit to go by.
        if likelihood.family in ("normal", "lognormal"):
            spreads = np.maximum(spreads, np.median(spreads, axis=0))
        theta = fitter.search(likelihood, spreads, given)
        if fitter.remesh(likelihood, theta, spreads):
            theta = fitter.descend(likelihood, spreads, theta[None])[0][0]
        for update in range(30):
            before, spreads = spreads, likelihood.spreads(fitter.linearised(points, theta)[0], spreads)
            if np.allclose(before, spreads, rtol=1e-6, atol=0):
                break
            theta = fitter.search(likelihood, spreads, theta, fresh=not update)
        estimates = fitter.summary(likelihood, theta, spreads)
    for point, response in np.argwhere(likelihood.measured & ~np.isfinite(estimates.means)):
        raise problem.error(
            f"model '{name}' cannot be fitted: its response '{problem.responses[response]}' is not finite "
            f"at {describe(problem.space.point(points[point]))}, where the data have a measurement.",
            "models",
            name,
        )
    return estimates


class _Fitter:
    def __init__(self, evaluator: Evaluator, low: Array, high: Array) -> None:
        self.evaluator, self.low, self.high = evaluator, low, high

    def linearised(self, points: Array, thetas: Array) -> tuple[Array, Array]:
        """The means and their slopes, for one parameter vector or for several."""
        columns = tuple(range(points.shape[1], points.shape[1] + len(self.low)))
        means, slopes = evaluate(self.evaluator, Workers(), points, np.atleast_2d(thetas), columns)
        return (means, slopes) if thetas.ndim == 2 else (means[0], slopes[0])

    def descend(self, likelihood: Likelihood, spreads: Array, starts: Array) -> tuple[Array, Array]:
        """The local fits from ``starts`` and their misfits, the best first."""

        def residuals(thetas: Array, _: Array) -> tuple[Array, Array]:
            means, slopes = self.linearised(likelihood.data.points, thetas)
            roots, by_means = likelihood.residuals(means, spreads)
            jacobian = np.where(by_means[..., None] == 0, 0, by_means[..., None] * slopes)
            return roots.reshape(len(thetas), -1), jacobian.reshape(len(thetas), spreads.size, len(self.low))

        tolerance = max(1e-12, 100 * self.evaluator.precision)
        thetas, misfits = levenberg(residuals, starts, self.low, self.high, tolerance)
        order = np.argsort(misfits, kind="stable")
        return thetas[order], misfits[order]

    def search(self, likelihood: Likelihood, spreads: Array, given: Array, fresh: bool = True) -> Array:
        """The best fit from ``given`` and, if ``fresh``, from many starts on a part of the data."""
        starts = given[None]
        if fresh and len(given):
            size = len(likelihood.data.points)
            chosen = thinned(np.arange(size), max(_POINTS_FOR_STARTS, 10 * len(given)))
            part = likelihood.at(chosen)
            count = int(np.clip(_MICROSECONDS / (len(chosen) * self.evaluator.cost), 8, 64))
            trials = spread_starts(self.low, self.high, 4 * count)
            means = evaluate(self.evaluator, Workers(), part.data.points, trials)[0]
            order = np.argsort(
                (part.residuals(means, spreads[chosen])[0] ** 2).sum(axis=(1, 2)), kind="stable"
            )
            # The most promising trials, and others as they come, since those may all share one basin.
            kept = np.union1d(order[: count // 2], np.arange(count // 2))
            thetas, misfits = self.descend(part, spreads[chosen], np.r_[starts, trials[kept]])
            if len(chosen) == size:
                return thetas[0]
            distinct = np.r_[True, misfits[1:] > misfits[:-1] * (1 + 1e-6)] & (misfits <= 3 * misfits[0])
            starts = thetas[distinct][:_FINALISTS]
        return self.descend(likelihood, spreads, starts)[0][0]

    def remesh(self, likelihood: Likelihood, theta: Array, spreads: Array) -> bool:
        """Refine an automatic mesh until its error is far below the noise. Whether it has changed."""
        if self.evaluator.mesh is None:
            return False
        data, before = likelihood.data, self.evaluator
        sizes = np.abs(likelihood.observed).max(axis=0)
        noise = np.sqrt(
            np.median(likelihood.variance(likelihood.observed, spreads), axis=0) / len(data.values)
        )
        accuracy = np.clip(1e-3 * noise, 1e-9 * sizes, 1e-6 * sizes)
        rows = paired(thinned(data.points, _POINTS_FOR_STARTS), theta[None])
        self.evaluator = before.adapted(rows, np.where(accuracy > 0, accuracy, np.inf))
        return self.evaluator is not before

    def summary(self, likelihood: Likelihood, theta: Array, spreads: Array) -> Estimates:
        means, slopes = self.linearised(likelihood.data.points, theta)
        misfit = float(
            np.nan_to_num((likelihood.residuals(means, spreads)[0] ** 2).sum(), nan=np.inf, posinf=np.inf)
        )
        held, precision = on_bounds(theta, self.low, self.high), self.evaluator.precision
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * likelihood.measured[..., None] * ~held
        comparable = comparable_slopes(means, slopes, self.high - self.low, precision)
        matched = int(rank(comparable, precision))
        # A parameter is determined if the others cannot stand in for it.
        determined = [rank(np.delete(comparable, k, axis=1), precision) < matched for k in range(len(theta))]
        weighted = (likelihood.precisions(means, spreads)[..., None] * slopes).reshape(comparable.shape)
        errors = _standard_errors(weighted * comparable.any(axis=0), matched)
        errors = np.where(np.array(determined, dtype=bool) & np.isfinite(errors), errors, np.nan)
        return Estimates(self.evaluator, theta, held, means, spreads, misfit, matched, errors)


def _standard_errors(jacobian: Array, rank: int) -> Array:
    if not rank:
        return np.full(jacobian.shape[1], np.nan)
    norms = np.linalg.norm(jacobian, axis=0)
    _, singular, directions = np.linalg.svd(np.nan_to_num(jacobian / norms), full_matrices=False)
    return np.linalg.norm(directions[:rank] / singular[:rank, None], axis=0) / norms
