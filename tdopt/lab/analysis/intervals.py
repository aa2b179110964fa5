"""Profile-likelihood intervals.

A parameter's profile is the least misfit that the others can reach while it is held at a value. Its interval
holds the values at which that exceeds the best misfit by no more than a threshold. The *height*
√(excess / threshold) is nearly straight in the parameter, so Newton's method finds where it is 1 in a few
steps (Bates and Watts, Nonlinear Regression Analysis and Its Applications, 1988, chapter 6).
"""

from dataclasses import dataclass

import numpy as np

from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.estimation import Fitter
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import Array
from tdopt.numerics.least_squares import levenberg

#: The most that one evaluation for all ends may take, in microseconds as the model's size predicts them.
_MOST_WORK = 5e6
_MOST_STEPS = 40
#: An end is found once its height is this near to 1. A last Newton step then squares the error.
_NEAR = 3e-3
#: The fits along a profile need no more than this share of their misfit, and of the threshold.
_TOLERANCE = 1e-6
#: Before the height has passed 1, a step multiplies the distance by no more than this.
_GROWTH = 4.0


@dataclass(frozen=True, eq=False)
class Intervals:
    """The ``ends`` (parameter, low or high), NaN where the data allow values up to the bound.

    ``better`` is a fit that turned up on the way and beats the estimates, if any did.
    """

    ends: Array
    better: Array | None = None


def is_affordable(fitter: Fitter, likelihood: Likelihood) -> bool:
    """Whether the model is small enough for its profiles."""
    count = len(fitter.low)
    return (
        2 * count * len(likelihood.data.points) * (fitter.evaluator.cost + 0.05) * (1 + count / 4)
        <= _MOST_WORK
    )


def profile_intervals(fitter: Fitter, likelihood: Likelihood, fit: Estimates, threshold: float) -> Intervals:
    """The interval of each parameter, within which the misfit rises by no more than ``threshold``."""
    with np.errstate(all="ignore"):
        return _Profiles(fitter, likelihood, fit, threshold).intervals()


class _Profiles:
    """All ends at once. Each walks a *distance* from the estimate, along its parameter and in its direction.

    ``inner`` is the farthest distance known to lie inside the interval, and ``outer`` the nearest outside.
    """

    def __init__(self, fitter: Fitter, likelihood: Likelihood, fit: Estimates, threshold: float) -> None:
        self.fitter, self.likelihood, self.fit, self.threshold = fitter, likelihood, fit, threshold
        self.parameter = np.repeat(np.arange(len(fit.theta)), 2)
        self.sign = np.tile([-1.0, 1.0], len(fit.theta))
        self.centre = fit.theta[self.parameter]
        self.room = np.abs(np.column_stack([fitter.low, fitter.high]).ravel() - self.centre)
        self.inner, self.outer = np.zeros(len(self.sign)), np.full(len(self.sign), np.inf)
        self.inner_thetas = np.tile(fit.theta, (len(self.sign), 1))
        # How the other parameters move for each unit of distance. At first the covariance predicts it.
        covariance = (fit.covariance_root @ fit.covariance_root.T / fit.errors[:, None] ** 2)[self.parameter]
        self.drift = np.nan_to_num(covariance, posinf=0, neginf=0) * self.sign[:, None]

    def intervals(self) -> Intervals:
        wald = self.fit.errors[self.parameter] * np.sqrt(self.threshold)
        size = np.where(self.centre == 0, 1e-3 * self.room, np.abs(self.centre))
        distance = np.fmin(np.where(np.isnan(wald), size / 10, wald), self.room)
        found, second_looks = np.full(len(distance), np.nan), np.zeros(len(distance))
        ends = np.flatnonzero(self.room > 1e-10 * np.abs(self.centre))
        for _ in range(_MOST_STEPS):
            if not len(ends):
                break
            here = distance[ends]
            thetas, excess, slope = self._profile(ends, here)
            if excess.min() < -1e-2 * self.threshold:
                return Intervals(np.full((len(self.fit.theta), 2), np.nan), thetas[excess.argmin()])
            height = np.sqrt(excess.clip(min=0) / self.threshold)
            newton = here + (1 - height) * 2 * height * self.threshold / slope
            inside, is_near = height < 1, np.abs(height - 1) < _NEAR
            self._advance(ends[inside], here[inside], thetas[inside])
            self.outer[ends[~inside]] = here[~inside]
            # A jump in the profile is more often a fit that went astray from a distant start than a cliff.
            has_closed = ~is_near & (self.inner[ends] > (1 - 1e-3) * self.outer[ends])
            has_jumped = ~is_near & inside & (height < 0.8) & (self.inner[ends] > 0.95 * self.outer[ends])
            again = (has_closed | has_jumped) & (second_looks[ends] < 2)
            second_looks[ends[again]] += 1
            self.outer[ends[again]] = np.inf
            inner, outer = self.inner[ends], self.outer[ends]
            is_done = is_near | (has_closed & ~again)
            found[ends[is_done]] = np.where(np.abs(newton / here - 1) < 0.05, newton, here)[is_done]
            farthest = np.where(again, 1.1, np.where(height < 0.1, _GROWTH**2, _GROWTH)) * inner
            fallback = np.where(
                outer < np.inf, np.where(inner > 0, (inner + outer) / 2, outer / _GROWTH), farthest
            )
            is_sound = (newton > inner) & (newton < np.where(outer < np.inf, outer, farthest))
            distance[ends] = np.fmin(np.where(is_sound, newton, fallback), self.room[ends])
            ends = ends[~is_done & (inner < self.room[ends])]
        found[ends] = np.where(self.outer[ends] < np.inf, self.outer[ends], np.nan)
        return Intervals((self.centre + self.sign * np.minimum(found, self.room)).reshape(-1, 2))

    def _advance(self, ends: Array, distances: Array, thetas: Array) -> None:
        steps = distances - self.inner[ends]
        self.drift[ends] = np.nan_to_num(
            (thetas - self.inner_thetas[ends]) / steps[:, None], posinf=0, neginf=0
        )
        self.inner[ends], self.inner_thetas[ends] = distances, thetas

    def _profile(self, ends: Array, distances: Array) -> tuple[Array, Array, Array]:
        """The best fits at these distances, their excess misfits, and the slopes of those by the distance.

        Each is fitted from two starts: where the last fit inside stood, and where its drift leads.
        """
        fitter, fit, count = self.fitter, self.fit, len(ends)
        held = np.tile(np.eye(len(fit.theta), dtype=bool)[self.parameter[ends]], (2, 1))
        values = np.tile(self.centre[ends] + self.sign[ends] * distances, 2)[:, None]
        drifted = self.inner_thetas[ends] + self.drift[ends] * (distances - self.inner[ends])[:, None]
        starts = np.where(held, values, np.r_[drifted, self.inner_thetas[ends]]).clip(fitter.low, fitter.high)

        def linearised(thetas: Array) -> tuple[Array, Array]:
            means, slopes = fitter.linearised(self.likelihood.data.points, thetas)
            return self.likelihood.residuals(means, slopes, fit.spreads, fit.scale)

        def residuals(thetas: Array, which: Array) -> tuple[Array, Array]:
            roots, jacobian = linearised(np.where(held[which], starts[which], thetas))
            return roots, np.where(held[which, None], 0, jacobian)

        tolerance = max(_TOLERANCE * self.threshold / (self.threshold + fit.misfit), fitter.tolerance)
        thetas, sums = levenberg(residuals, starts, fitter.low, fitter.high, tolerance, damping=1e-8)
        best = np.arange(count) + count * (sums[count:] < sums[:count])
        thetas = np.where(held, starts, thetas)[best]
        # At a minimum over the others, the profile's slope is the misfit's own by the parameter that is held.
        roots, jacobian = linearised(thetas)
        slopes = 2 * (roots * jacobian[np.arange(count), :, self.parameter[ends]]).sum(axis=1)
        return thetas, sums[best] - fit.misfit, slopes * self.sign[ends]
