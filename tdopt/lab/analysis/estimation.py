"""Fitting one model to measurements by maximum likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tdopt.checks import describe
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import evaluate, paired
from tdopt.evaluators.compile import compile_model
from tdopt.lab.analysis.descent import FINEST_TOLERANCE, Trial, descend_together, first_trial
from tdopt.lab.analysis.estimates import Estimates, summarise
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import Array, thinned
from tdopt.numerics.deadline import LimitReached, check_deadline, deadline, time_left
from tdopt.numerics.least_squares import levenberg
from tdopt.parallel.workers import Workers
from tdopt.problem.models.base import BaseModel
from tdopt.problem.problem import Problem
from tdopt.roles.fit.global_fit import GlobalFits, global_fit

#: From a model's means (vector, point, response) and their slopes to residuals and their Jacobians.
Residuals = Callable[[Array, Array], tuple[Array, Array]]

#: The global search looks at no more points than this, or ten for each parameter. Its best few fits are
#: then finished on all the data.
_POINTS_FOR_SEARCH, _FINALISTS = 600, 5
#: So often a fit is repeated: for spreads that follow the mean to settle, and for a descent to end.
_MOST_UPDATES, _MOST_DESCENTS = 30, 6
#: After those, spreads that still change by this share mean that the fit has not converged.
_STILL_MOVING = 1e-2
#: Each stage of a fit may take this share of its time. The rest is for those after it.
_SHARE = 0.8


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
    """The model ``name`` at its best fit to the likelihood's data."""
    return Fitter(likelihood.problem, name).fit(likelihood)


class Fitter:
    """One model, compiled once, with the bounds ``low`` and ``high`` of the parameters that it fits."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem, self.name = problem.per_sample, name
        model = problem.models[name]
        bounds = fitting_bounds(model)
        plain = self.problem.replace(models={**problem.models, name: without_prior(model)})
        self.evaluator: Evaluator = compile_model(plain, name, tuple(bounds))
        self.low, self.high = np.array(list(bounds.values())).reshape(-1, 2).T
        self.given = np.array([model.values.get(each, np.nan) for each in bounds])
        #: The distinct local fits of the latest search, the best first.
        self.basins = np.empty((0, len(bounds)))

    @property
    def tolerance(self) -> float:
        """The share of a misfit below which the model's own rounding hides any gain."""
        return max(FINEST_TOLERANCE, 100 * self.evaluator.precision)

    def linearised(self, points: Array, thetas: Array) -> tuple[Array, Array]:
        """The means (vector, point, response), and their slopes by the parameters."""
        check_deadline()
        columns = tuple(range(points.shape[1], points.shape[1] + len(self.low)))
        return evaluate(self.evaluator, Workers(), points, thetas, columns)

    def fit(self, likelihood: Likelihood, guesses: Sequence[Array] = (), share: float = 1.0) -> Estimates:
        """The best fit within the bounds, by the global search that ``solve`` uses.

        Under a deadline it takes about this ``share`` of the time that is left.
        """
        start = np.where(np.isnan(self.given), (self.low + self.high) / 2, self.given)
        with np.errstate(all="ignore"):
            trial, unsettled, is_cut_short = first_trial(likelihood, start), None, False
            try:
                with deadline(_SHARE * share * time_left()):
                    # Weights that follow the mean are rough before there is a fit, and may hide the best one.
                    for _ in range(2 if len(self.low) else 0):
                        found = self._search(trial, guesses)
                        unsettled, is_cut_short, guesses = found.unsettled, found.cut_short, list(self.basins)
                        if not trial.follow(self.linearised(likelihood.data.points, trial.theta[None])[0][0]):
                            break
                    self._remesh(trial)
            except LimitReached:
                is_cut_short = True
            estimates = self._finished([trial], share)[0]
        for point, response in np.argwhere(~np.isnan(likelihood.observed) & ~np.isfinite(estimates.means)):
            where = describe(self.problem.space.point(likelihood.data.points[point]))
            if is_cut_short:
                raise LimitReached("time_limit")
            raise self.problem.error(
                f"model '{self.name}' cannot be fitted: its response '{self.problem.responses[response]}' is "
                f"not finite at {where}, where the data have a measurement.",
                "models",
                self.name,
            )
        # Where the data are impossible at every start, no bounds are to blame.
        unsettled = unsettled if estimates.misfit < math.inf else None
        return replace(estimates, unsettled=unsettled, is_cut_short=is_cut_short or estimates.is_cut_short)

    def refit(
        self, likelihoods: Sequence[Likelihood], near: Estimates, starts: Array | None = None
    ) -> list[Estimates]:
        """Local fits to sets of data at the same points, from a fit ``near`` them or from ``starts``."""
        trials = [Trial(likelihood, near.theta, near.spreads, near.scale) for likelihood in likelihoods]
        with np.errstate(all="ignore"):
            if starts is not None and len(starts):
                descend_together(self, trials, starts)
            fits = self._finished(trials)
        return [
            replace(fit, unsettled=near.unsettled, is_cut_short=fit.is_cut_short or near.is_cut_short)
            for fit in fits
        ]

    def descend(self, points: Array, residuals: Residuals, starts: Array) -> tuple[Array, Array]:
        """The local minima of any sum of squares, one from each start, and their sums."""
        return levenberg(
            lambda thetas, _: residuals(*self.linearised(points, thetas)),
            starts,
            self.low,
            self.high,
            self.tolerance,
        )

    def _search(self, trial: Trial, guesses: Sequence[Array]) -> GlobalFits:
        """Move a trial to the best fit of all."""
        data, most = trial.likelihood.data, max(_POINTS_FOR_SEARCH, 10 * len(self.low))
        part = trial
        if len(data.points) > most:
            # At random, since an even choice would alias an oscillation.
            chosen = np.sort(np.random.default_rng(0).choice(len(data.points), most, replace=False))
            part = replace(
                trial, likelihood=trial.likelihood.of(data.at(chosen)), spreads=trial.spreads[chosen]
            )
        observed = part.likelihood.observed
        typical = np.nan_to_num(np.fmax.reduce(observed, axis=0), nan=0.5)
        found = global_fit(
            self.evaluator,
            part.likelihood.data.points,
            np.where(np.isnan(observed), typical, observed),
            part.residuals,
            self.low,
            self.high,
            np.array([self.given, *guesses]),
            _SHARE * time_left(),
        )
        self.basins = found.thetas[np.isfinite(found.sums)][:_FINALISTS]
        trial.theta = found.thetas[0]
        if part is not trial and len(self.basins):
            descend_together(self, [trial], self.basins)
        return found

    def _remesh(self, trial: Trial) -> None:
        """Refine an automatic mesh until its error is far below the noise of the data's mean."""
        if self.evaluator.mesh is None:
            return
        likelihood = trial.likelihood
        observed, family = np.nan_to_num(likelihood.observed), likelihood.family
        variance = family.variance(observed, trial.spreads) * (observed**2 if family.logarithmic else 1)
        noise = np.sqrt(np.median(variance, axis=0) / len(likelihood.data.values))
        sizes = np.abs(observed).max(axis=0)
        # A thousandth of that noise, within what a mesh can reach and what standard errors need.
        accuracy = np.clip(1e-3 * noise, 1e-9 * sizes, 1e-6 * sizes)
        rows = paired(thinned(likelihood.data.points, _POINTS_FOR_SEARCH), trial.theta[None])
        self.evaluator = self.evaluator.adapted(rows, np.where(accuracy > 0, accuracy, np.inf))

    def _finished(self, trials: Sequence[Trial], share: float = 1.0) -> list[Estimates]:
        """Descend until each fit stays where it is, and the noise at it too."""
        points, moving, is_cut_short = trials[0].likelihood.data.points, list(trials), False
        try:
            with deadline(_SHARE * share * time_left()):
                for round_ in range(_MOST_UPDATES):
                    if len(self.low):
                        descend_together(self, moving)
                    means = self.linearised(points, np.array([trial.theta for trial in moving]))[0]
                    changed = [trial.follow(own) for trial, own in zip(moving, means, strict=True)]
                    moving = [
                        trial
                        for trial, has_changed in zip(moving, changed, strict=True)
                        if has_changed or (not trial.converged and round_ < _MOST_DESCENTS)
                    ]
                    if not moving:
                        break
                for trial in moving:
                    trial.converged = trial.drift < _STILL_MOVING
        except LimitReached:
            is_cut_short = bool(len(self.low))
        means, slopes = self.linearised(points, np.array([trial.theta for trial in trials]))
        return [
            replace(
                summarise(
                    t.likelihood,
                    self.evaluator,
                    t.theta,
                    self.low,
                    self.high,
                    own,
                    by_theta,
                    t.spreads,
                    t.scale,
                ),
                converged=t.converged,
                is_cut_short=is_cut_short,
            )
            for t, own, by_theta in zip(trials, means, slopes, strict=True)
        ]
