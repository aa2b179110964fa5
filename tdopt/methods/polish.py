"""Second-order steps with a line search, until the design is best among its neighbours."""

from dataclasses import replace

import numpy as np

from tdopt.methods.newton import Proposal, propose
from tdopt.methods.search import Search
from tdopt.methods.tidy import merged
from tdopt.numerics.fits import Blend, Fit, Mixture, Starts
from tdopt.problem.checks import Array

_STEPS = 15
_STUMBLES = 3
_RADIUS = 0.25


def polish(search: Search, fit: Fit) -> tuple[Fit, Mixture, bool]:
    """A better design, the mixture that promises the lowest bound near it, and whether the steps settled."""
    mixture, worst, gain = fit.mixture, fit.value, min(search.gap, fit.value)
    # While there are many points, most are about to lose their weight, and moving them is wasted.
    radius, stumbles = 0.0 if _crowded(search, fit.weights) else _RADIUS, 0
    for _ in range(_STEPS):
        damping = float(np.clip(1e-2 * gain / fit.value, 1e-7, 1e-3)) if fit.value > 0 else 0.0
        if not damping or not (proposal := propose(search.criterion, fit, radius, damping)):
            break
        gain, mixture = proposal.gain, proposal.mixture
        if not (found := _line_search(search, fit, proposal, worst)):
            break
        trial, mixture, share = found
        if share == 1 and radius and gain <= 0.3 * search.settings.slack(fit.value):
            return trial, mixture, True
        stumbles += share < 1 and radius > 0
        reach = 2 * share * np.abs(proposal.points).max(initial=0)
        radius = min(max(2 * radius if share == 1 else reach, 0.01), _RADIUS) if radius else _RADIUS
        fit, worst = trial, min(trial.value, fit.value)
        if stumbles >= _STUMBLES:
            break
    return fit, mixture, False


def _line_search(
    search: Search, fit: Fit, proposal: Proposal, worst: float
) -> tuple[Fit, Mixture, float] | None:
    """A step must beat the value before the last one. That lets a full step follow a curved ridge of ties.

    A step that must be shortened, or that beats the upper bound, hints at a fit that is not yet tracked.
    """
    noise = fit.value * max(1e-10, 1e3 * search.criterion.precision, 1e-3 * search.settings.tolerance)
    precision = float(np.clip(1e-3 * proposal.gain / fit.value, 1e-12, 1e-4))
    rejected: list[Starts] = []
    for share in (1.0, 0.5, 0.2, 0.05, 0.01, 0.001):
        weights = fit.weights + share * proposal.weights
        weights[weights < 1e-11] = 0
        points = search.region.moved(fit.points, share * proposal.points)
        # Points that are nearer than this step can tell apart are on their way to the same peak.
        nearness = np.clip(np.abs(proposal.points).max(initial=0) / 2, 1e-7, 0.02) if share == 1 else 1e-7
        points, weights = merged(search.region, points, weights / weights.sum(), nearness)
        mixture = _followed(search, proposal, share)
        starts = _better_starts(search, points, weights, proposal.mixture, mixture)
        trial = search.fitter.fit(points, weights, [starts], "warm", beside=fit, tolerance=precision)
        if trial.value < max(worst + 1e-3 * share * proposal.gain - noise, fit.value / 2):
            rejected.append(trial.branches)
            continue
        if (rejected and not _crowded(search, weights)) or trial.value > search.upper + search.slack:
            trial = search.fitter.fit(points, weights, [trial.branches, *rejected[-1:]], "broad", beside=fit)
            if trial.value < fit.value / 2:
                rejected.append(trial.branches)
                continue
        return _without_idle_points(search, trial, mixture, proposal.gain / fit.value), mixture, share
    return None


def _crowded(search: Search, weights: Array) -> bool:
    return bool((weights > 0).sum() > 4 + 3 * sum(len(each.low) for each in search.criterion.rivalries))


def _followed(search: Search, proposal: Proposal, share: float) -> Mixture:
    """The mixture with the parameters that the step predicts."""
    parts = zip(search.criterion.rivalries, proposal.mixture.blends, proposal.thetas, strict=True)
    blends = tuple(
        replace(blend, thetas=(blend.thetas + share * change).clip(rivalry.low, rivalry.high))
        for rivalry, blend, change in parts
    )
    return Mixture(blends, proposal.mixture.emphasis)


def _better_starts(
    search: Search, points: Array, weights: Array, old: Mixture, new: Mixture
) -> tuple[Blend, ...]:
    """For each fit its predicted parameters, unless the old ones serve the new design better."""
    starts, support = [], weights > 0
    for rivalry, before, after in zip(search.criterion.rivalries, old.blends, new.blends, strict=True):
        if not rivalry.convex:
            both = np.tile(before.rows, 2), np.concatenate([before.thetas, after.thetas])
            values = (rivalry.distances(points[support], *both) @ weights[support]).reshape(2, -1)
            after = replace(
                after,
                thetas=np.where((values[0] < values[1] * (1 - 1e-9))[:, None], before.thetas, after.thetas),
            )
        starts.append(after)
    return tuple(starts)


def _without_idle_points(search: Search, fit: Fit, mixture: Mixture, gain: float) -> Fit:
    """Drop the points that have no weight and are far from earning any, given the last relative ``gain``."""
    keep = fit.weights > 0
    if not keep.all():
        heights = search.criterion.sensitivity(fit.points[~keep], mixture)
        keep[~keep] = (heights > max(0.7, 1 - 10 * gain) * fit.value) & (heights < np.inf)
    return replace(fit, points=fit.points[keep], weights=fit.weights[keep])
