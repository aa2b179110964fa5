"""Second-order steps with a line search, until the design is best among its neighbours."""

from dataclasses import replace

import numpy as np

from tdopt.criteria.fits import FittedDesign, Mixture, RivalMixture, Starts
from tdopt.methods.design_step import Proposal, propose
from tdopt.numerics.arrays import Array
from tdopt.search.simplify import merged
from tdopt.search.state import Search

#: The steps of one call, and how many may fall short before other means get a turn.
_STEPS, _STUMBLES = 15, 3
#: The limits of the trust region for the points, as shares of each range.
_RADIUS, _LEAST_RADIUS = 0.25, 0.01
#: The weights' damping is a hundredth of the last relative gain, within these limits.
_DAMPING = (1e-7, 1e-3)
#: The steps have settled when a full one promises less than this share of the tolerance.
_SETTLED = 0.3
#: The shares of a step that are tried, and those at which a rejected trial's fit is kept as a cut.
_SHARES, _TELLING_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01, 0.001), (1.0, 0.2)
#: A trial must bring this share of its promise (Armijo's rule), and is fitted to that share of it.
_SUFFICIENT = 1e-3
#: A trial's fit is abandoned below this share of the value, since the trial is rejected anyway.
_HOPELESS = 0.3
#: Points are merged within half a step's length, kept within these shares of each range.
_NEARNESS = (1e-7, 0.02)
#: A weight below this is the solver's rounding.
_NO_WEIGHT = 1e-11
#: A point without weight is kept while its distance is above this share of the value, or near enough to gain.
_PROMISING = 0.7


def polish(search: Search, fit: FittedDesign) -> tuple[FittedDesign, Mixture, bool]:
    """A better design, the mixture that promises the lowest bound near it, and whether the steps settled."""
    mixture, worst, gain = fit.mixture, fit.value, min(search.gap, fit.value)
    # While there are many points, most are about to lose their weight, and moving them is wasted.
    radius, stumbles = 0.0 if _crowded(search, fit.weights) else _RADIUS, 0
    for _ in range(_STEPS):
        damping = float(np.clip(1e-2 * gain / fit.value, *_DAMPING)) if fit.value > 0 else 0.0
        with search.context.clock.counting("step"):
            proposal = propose(search.criterion, fit, radius, damping, search.surprises) if damping else None
        if not proposal:
            break
        gain, mixture = proposal.gain, proposal.mixture
        if not (found := _line_search(search, fit, proposal, worst)):
            # If even the shortest step loses, the fit that it starts from may not be the best.
            again = search.fitter.fit(
                fit.points, fit.weights, [fit.local_fits, *list(search.surprises)[-2:]], "broad"
            )
            stumbles += 1
            if again.value >= fit.value - search.negligible or stumbles >= _STUMBLES:
                return again, mixture, False
            search.remember(again)
            search.refit([again.local_fits], "warm")
            fit, worst = again, again.value
            continue
        trial, mixture, share = found
        if share == 1 and radius and gain <= _SETTLED * search.settings.slack(fit.value):
            return trial, mixture, True
        stumbles += share < 1 and radius > 0
        reach = 2 * share * np.abs(proposal.points).max(initial=0)
        radius = min(max(2 * radius if share == 1 else reach, _LEAST_RADIUS), _RADIUS) if radius else _RADIUS
        fit, worst = trial, min(trial.value, fit.value)
        if stumbles >= _STUMBLES:
            break
    return fit, mixture, False


def _line_search(
    search: Search, fit: FittedDesign, proposal: Proposal, worst: float
) -> tuple[FittedDesign, Mixture, float] | None:
    """Non-monotone backtracking: accept a step that beats ``worst``, the worse of the last two values.

    Where fits tie, the criterion has a kink, and a monotone search would reject good full steps there.
    A step that must be shortened, or that beats the upper bound, hints at a fit that is not yet tracked.
    """
    # Values are compared no more finely than the fits, the models and the tolerance warrant.
    noise = fit.value * max(1e-10, 1e3 * search.criterion.precision, 1e-3 * search.settings.tolerance)
    rejected: list[Starts] = []
    for share in _SHARES:
        weights = fit.weights + share * proposal.weights
        weights[weights < _NO_WEIGHT] = 0
        points = search.region.moved(fit.points, share * proposal.points)
        # Points that are nearer than this step can tell apart are on their way to the same peak.
        nearness = float(np.clip((share == 1) * np.abs(proposal.points).max(initial=0) / 2, *_NEARNESS))
        points, weights = merged(search.region, points, weights / weights.sum(), nearness)
        mixture = _followed(search, proposal, share)
        trial = _refitted(search, fit, points, weights, proposal, share)
        if trial.value < max(worst + _SUFFICIENT * share * proposal.gain - noise, fit.value / 2):
            rejected.append(trial.local_fits)
            if share in _TELLING_SHARES:
                search.remember(trial)
            continue
        if (rejected and not _crowded(search, weights)) or trial.value > search.upper + search.slack:
            trial = search.fitter.fit(
                points, weights, [trial.local_fits, *rejected[-1:]], "broad", beside=fit
            )
            if trial.value < fit.value / 2:
                rejected.append(trial.local_fits)
                search.remember(trial)
                continue
        return _without_idle_points(search, trial, mixture, proposal.gain / fit.value), mixture, share
    return None


def _refitted(
    search: Search, fit: FittedDesign, points: Array, weights: Array, proposal: Proposal, share: float
) -> FittedDesign:
    """The design that a ``share`` of the step has led to, fitted as exactly as the step needs."""
    starts = _better_starts(search, points, weights, proposal.mixture, _followed(search, proposal, share))
    precision = float(np.clip(_SUFFICIENT * proposal.gain / fit.value, 1e-12, 1e-4))
    return search.fitter.fit(
        points, weights, [starts], "warm", beside=fit, tolerance=precision, rejected=_HOPELESS
    )


def _crowded(search: Search, weights: Array) -> bool:
    """Whether the design has several times the points that an optimal one needs: about one a parameter."""
    return bool((weights > 0).sum() > 4 + 3 * sum(len(each.low) for each in search.criterion.rivals))


def _followed(search: Search, proposal: Proposal, share: float) -> Mixture:
    """The mixture with the parameters that the step predicts."""
    parts = zip(search.criterion.rivals, proposal.mixture.by_rival, proposal.thetas, strict=True)
    by_rival = tuple(
        replace(mixed, thetas=rival.stepped(mixed.thetas, share * change)) for rival, mixed, change in parts
    )
    return Mixture(by_rival, proposal.mixture.emphasis)


def _better_starts(
    search: Search, points: Array, weights: Array, old: Mixture, new: Mixture
) -> tuple[RivalMixture, ...]:
    """For each fit its predicted parameters, unless the old ones serve the new design better."""
    starts, support = [], weights > 0
    for rival, before, after in zip(search.criterion.rivals, old.by_rival, new.by_rival, strict=True):
        if not rival.convex:
            both = np.tile(before.rows, 2), np.concatenate([before.thetas, after.thetas])
            values = (rival.distances(points[support], *both) @ weights[support]).reshape(2, -1)
            after = replace(
                after,
                thetas=np.where((values[0] < values[1] * (1 - 1e-9))[:, None], before.thetas, after.thetas),
            )
        starts.append(after)
    return tuple(starts)


def _without_idle_points(search: Search, fit: FittedDesign, mixture: Mixture, gain: float) -> FittedDesign:
    """Drop the points that have no weight and are far from earning any, given the last relative ``gain``."""
    keep = fit.weights > 0
    if not keep.all():
        heights = search.criterion.sensitivity(fit.points[~keep], mixture)
        keep[~keep] = (heights > max(_PROMISING, 1 - 10 * gain) * fit.value) & (heights < np.inf)
    return replace(fit, points=fit.points[keep], weights=fit.weights[keep])
