"""The default method: 2-ADAPT-MD with all peaks added at once and a second-order step in each round."""

from dataclasses import replace

import numpy as np

from tdopt.criteria.fits import FittedDesign, Mixture, Starts
from tdopt.methods.bound_step import lower_the_bound
from tdopt.methods.line_search import polish
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import LimitReached
from tdopt.search.simplify import flattened, shifted_to, trimmed, unlike
from tdopt.search.state import Search

#: Rounds without any progress, after which rounding errors are taken to be the cause.
_PATIENCE = 15
#: After this many slow rounds the global search is asked whether fits are being missed.
_SETBACKS_BEFORE_A_SEARCH = 2
_RESCUES = 6
_MANY = 300


def auto(search: Search) -> None:
    """Second-order steps do the work. Whenever they fail to halve the gap, cutting planes take a turn.

    The first round always sets up their linear program, so that they start warm.
    """
    fit = search.best
    peaks, heights = search.peaks(fit.mixture)
    setbacks, idle = len(search.fitter.missed), 0
    for iteration in search.budget:
        gap, before = search.gap, fit
        fit, mixture, settled = _step_in_the_design(search, fit, peaks, heights)
        peaks, heights = search.peaks(mixture, fit.points)
        misled_before = bool(search.fitter.missed)
        if (
            settled
            and not misled_before
            and abs(search.upper - fit.value) <= search.settings.slack(fit.value)
        ):
            search.offer(fit)  # The thorough check that follows will try other fits.
        else:
            fit = _checked(search, fit)
        stuck = not search.closed and (search.gap > gap / 2 or not settled)
        if stuck and (design := lower_the_bound(search, fit)):
            fit = _best_of(search, [design, flattened(search, *design)], fit)
            peaks, heights = search.peaks(search.mixture, fit.points)
        slow = search.gap > gap / 2 and not search.closed
        if slow or iteration == 1:
            setbacks += slow and iteration > 1
            if slow and setbacks == _SETBACKS_BEFORE_A_SEARCH:
                search.refit([fit.local_fits], "thorough")
                if search.best.doubts:
                    return
            _cutting_planes(search, [before, fit], peaks, steps=min(8 * setbacks, 24))
        if search.closed:
            return
        if fit.value < search.best.value:
            search.refit([fit.local_fits], "warm")
            fit = search.best
        idle = idle + 1 if search.gap > 0.99 * gap else 0
        if idle >= _PATIENCE:
            raise LimitReached("stalled")


def _step_in_the_design(
    search: Search, fit: FittedDesign, peaks: Array, heights: Array
) -> tuple[FittedDesign, Mixture, bool]:
    """Polish the design with its new peaks."""
    for _ in range(_RESCUES):
        # A design that separates next to nothing is no place to expand around: it first gets whole peaks.
        highest = search.criterion.sensitivity(peaks, fit.mixture).max()
        if fit.value > 1e-3 * search.upper and highest < np.inf:
            break
        fit = search.fit(*shifted_to(fit, peaks[heights >= 0.01 * heights[0]], 0.5), [fit], "broad")
        peaks, heights = search.peaks(fit.mixture, fit.points)
        if search.closed:
            return fit, fit.mixture, False
    points, weights = shifted_to(fit, peaks[(heights > fit.value) & (heights < np.inf)], 0.0)
    if len(search.region.low) > 1 and all(each.leading.all() for each in fit.local_fits):
        points, weights = unlike(search, fit.mixture, points, weights)
    return polish(search, replace(fit, points=points, weights=weights))


def _checked(search: Search, warm: FittedDesign) -> FittedDesign:
    """The design of ``warm``, after a search for better fits than the warm ones."""
    support = warm.weights > 0
    fit = search.fitter.fit(warm.points[support], warm.weights[support], [warm.local_fits], "broad")
    if fit.value < warm.value - 0.1 * search.slack:
        search.remember(warm)
        search.remember(fit)
        search.refit([fit.local_fits], "warm")
    search.offer(fit)
    return fit


def _best_of(search: Search, designs: list[tuple[Array, Array] | None], near: FittedDesign) -> FittedDesign:
    starts: list[Starts] = [search.mixture.by_rival, near.local_fits]
    fits = [search.fitter.fit(*design, starts, "broad") for design in designs if design]
    best = max(fits, key=lambda fit: fit.value)
    search.remember(best)
    search.offer(best)
    return best


def _cutting_planes(search: Search, fits: list[FittedDesign], peaks: Array, steps: int) -> None:
    """Rounds of 2-ADAPT-MD that add every peak of the linear program's mixture. They always make progress."""
    cuts, fit = search.cuts, fits[-1]
    cuts.add_points(np.concatenate([fit.points, peaks]))
    for each in fits:
        cuts.add(each.local_fits)
    weighting = search.weigher.weigh(cuts)
    for step in range(steps):
        peaks, heights = search.peaks(weighting.mixture, cuts.points[weighting.weights > 0])
        if search.closed:
            return
        # A cut made between the best design and the program's is deeper where it matters.
        support, share = weighting.weights > 0, 0.3 if step % 4 else 1.0
        design = shifted_to(search.best, cuts.points[support], share, weighting.weights[support])
        fit = search.fit(*trimmed(*design, 1e-9), [fit, search.best], "broad")
        cuts.add(fit.local_fits)
        search.remember(fit)
        cuts.add_points(peaks[heights > weighting.bound])
        weighting = search.weigher.weigh(cuts)
    if max(cuts.distances.shape) > _MANY:
        cuts.keep(_recent_or(weighting.shares > 0), _recent_or(weighting.weights > 0))


def _recent_or(used: Array) -> Array:
    return used | (np.arange(len(used)) >= len(used) - _MANY // 2)
