"""Local fits by Levenberg and Marquardt's method, to one set of data or to many in one batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import Array
from tdopt.numerics.least_squares import levenberg

#: Spreads that follow the mean have settled once they change by less than this share.
_SETTLED = 1e-6
#: A fit has converged once a further descent lowers its misfit by less than this share.
_CONVERGED = 1e-7
#: The tolerance of a model that is exact to the last digits.
FINEST_TOLERANCE = 1e-12


class Linearised(Protocol):
    """What a descent needs of a model. ``Fitter`` describes it."""

    low: Array
    high: Array

    @property
    def tolerance(self) -> float: ...

    def linearised(self, points: Array, thetas: Array) -> tuple[Array, Array]: ...


@dataclass
class Trial:
    """A fit under way: its parameters, and the noise that is held fixed while they move."""

    likelihood: Likelihood
    theta: Array
    spreads: Array
    scale: float = 1.0
    converged: bool = True
    #: The share by which the noise changed when it last followed the fit.
    drift: float = 0.0

    def residuals(self, means: Array, slopes: Array) -> tuple[Array, Array]:
        return self.likelihood.residuals(means, slopes, self.spreads, self.scale)

    def follow(self, means: Array) -> bool:
        """Take the noise at these means. Whether that has changed it."""
        spreads = self.likelihood.spreads(means, self.spreads)
        scale = self.likelihood.best_scale(means, spreads) if self.likelihood.estimates_scale else 1.0
        changes = np.r_[(spreads / self.spreads).ravel(), scale / self.scale] - 1
        self.spreads, self.scale = spreads, scale
        self.drift = float(np.abs(changes).max())
        return self.drift > _SETTLED


def first_trial(likelihood: Likelihood, theta: Array) -> Trial:
    """A trial at ``theta``, with the noise that the measurements alone suggest."""
    trial = Trial(likelihood, theta, likelihood.spreads(likelihood.observed))
    # A reading near 0 must not get all the weight before there is a fit to go by.
    if likelihood.family.gaussian:
        trial.spreads = np.maximum(trial.spreads, np.median(trial.spreads, axis=0))
    # For want of a better guess, the noise is a tenth of what the values differ by.
    if likelihood.estimates_scale:
        trial.scale = float(np.std(likelihood.observations.value) / np.median(trial.spreads) / 10) or 1.0
    return trial


def descend_together(model: Linearised, trials: Sequence[Trial], starts: Array | None = None) -> None:
    """Move each trial to the best local fit from where it stands or from ``starts``, in one batch."""
    points = trials[0].likelihood.data.points
    each = 1 if starts is None else len(starts)
    thetas = (
        np.array([trial.theta for trial in trials]) if starts is None else np.tile(starts, (len(trials), 1))
    )
    terms = max(len(trial.likelihood.observations.value) for trial in trials)
    first_sums: list[Array] = []

    def residuals(thetas: Array, which: Array) -> tuple[Array, Array]:
        means, slopes = model.linearised(points, thetas)
        roots, jacobian = np.zeros((len(thetas), terms)), np.zeros((len(thetas), terms, len(model.low)))
        owners, firsts = np.unique(which // each, return_index=True)
        for owner, first, last in zip(owners, firsts, [*firsts[1:], len(which)], strict=True):
            own, by_theta = trials[owner].residuals(means[first:last], slopes[first:last])
            roots[first:last, : own.shape[1]], jacobian[first:last, : own.shape[1]] = own, by_theta
        if not first_sums:
            first_sums.append((roots**2).sum(axis=1))
        return roots, jacobian

    thetas, sums = levenberg(residuals, thetas, model.low, model.high, model.tolerance)
    for k, trial in enumerate(trials):
        best = k * each + int(sums[k * each : (k + 1) * each].argmin())
        # Rounding of ε in each root changes their squares' sum S by up to 2ε√S + ε².
        blur = (
            trial.likelihood.rounding(trial.spreads * trial.scale) * (model.tolerance / FINEST_TOLERANCE) ** 2
        )
        slack = _CONVERGED * sums[best] + 2 * math.sqrt(blur * sums[best]) + blur
        trial.theta, trial.converged = thetas[best], not first_sums[0][best] - sums[best] > slack
