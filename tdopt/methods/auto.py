"""The default method: 2-ADAPT-MD with all peaks added at once and second-order steps in each round."""

from dataclasses import replace

import numpy as np

from tdopt.criteria.fits import FittedDesign, Mixture, Starts
from tdopt.methods.bound_step import lower_the_bound
from tdopt.methods.cutting_planes import cutting_planes
from tdopt.methods.line_search import polish
from tdopt.methods.spreading import stop_at_a_fitted_lag, stop_if_spreading
from tdopt.numerics.arrays import Array
from tdopt.roles.clock import LimitReached
from tdopt.roles.fit.fitter import Effort
from tdopt.search.simplify import flattened, shifted_to, unlike
from tdopt.search.state import Search
from tdopt.search.undefined import refuse_undefined_rival

#: After this many rounds that each close less than a hundredth of the gap, rounding is taken to be the cause.
_PATIENCE, _PROGRESS = 15, 0.01
#: Each round that fails to halve the gap earns this many more cutting planes, up to the second number.
_PLANES_A_SETBACK, _MOST_PLANES = 8, 24
#: After this many such rounds, the global search is asked whether fits are being missed.
_SETBACKS_BEFORE_A_SEARCH = 2
#: Within this relative gap a design is near enough to the optimum to be blamed for what it rests on.
_NEARLY_CLOSED = 1e-4
#: A design below this share of the bound separates next to nothing. It gets whole peaks, so many times.
_WORTHLESS, _RESCUES = 1e-3, 6


def auto(search: Search) -> None:
    """Second-order steps do the work. Whenever they fail to halve the gap, cutting planes take a turn."""
    fit = search.best
    peaks, heights = search.peaks(fit.mixture)
    setbacks, idle, bound_steps_help = len(search.fitter.missed), 0, True
    for iteration in search.budget:
        gap, before = search.gap, fit
        fit, mixture, settled = _step_in_the_design(search, fit, peaks, heights)
        peaks, heights = search.peaks(mixture, fit.points)
        if (
            settled
            and not search.fitter.missed
            and abs(search.upper - fit.value) <= search.settings.slack(fit.value)
        ):
            search.offer(fit)  # The global search that follows will try other fits.
        else:
            fit = _checked(search, fit)
        if not search.closed and (search.gap > gap / 2 or not settled):
            # Where they have not helped, the costly steps in the bound sit out a round.
            left = search.gap
            if bound_steps_help and (design := lower_the_bound(search, fit)):
                fit = _best_of(search, [flattened(search, *design), design], fit)
                peaks, heights = search.peaks(search.mixture, fit.points)
            bound_steps_help = not bound_steps_help or search.gap <= left / 2
        is_slow = search.gap > gap / 2 and not search.closed and iteration > 1
        setbacks += is_slow
        if is_slow:
            stop_at_a_fitted_lag(search, setbacks)
        if is_slow and search.gap <= _NEARLY_CLOSED * search.best.value:
            refuse_undefined_rival(search)
        if is_slow and setbacks == _SETBACKS_BEFORE_A_SEARCH:
            search.refit([fit.local_fits], "thorough")
        if search.best.doubts or fit.doubts:
            return
        if is_slow or iteration == 1:
            # The first round only sets up the linear program, so that later ones start warm.
            rounds = min(_PLANES_A_SETBACK * setbacks, _MOST_PLANES)
            cutting_planes(search, [before, fit], peaks, rounds, is_stuck=idle > 0)
        if search.closed:
            return
        if fit.value < search.best.value:
            search.refit([fit.local_fits], "thorough" if search.fitter.oscillating else "warm")
            fit = search.best
        stop_if_spreading(search)
        idle = idle + 1 if search.gap > (1 - _PROGRESS) * gap else 0
        if idle >= _PATIENCE:
            raise LimitReached("stalled")


def _step_in_the_design(
    search: Search, fit: FittedDesign, peaks: Array, heights: Array
) -> tuple[FittedDesign, Mixture, bool]:
    """Polish the design with its new peaks."""
    for _ in range(_RESCUES):
        highest = search.criterion.sensitivity(peaks, fit.mixture).max()
        if fit.value > _WORTHLESS * search.upper and highest < np.inf:
            break
        # Half of the weight goes to the peaks that are not negligible beside the highest.
        fit = search.fit(*shifted_to(fit, peaks[heights >= 0.01 * heights[0]], 0.5), [fit], "broad")
        peaks, heights = search.peaks(fit.mixture, fit.points)
        if search.closed:
            return fit, fit.mixture, False
    points, weights = shifted_to(fit, peaks[(heights > fit.value) & (heights < np.inf)], 0.0)
    if len(search.region.low) > 1 and all(each.leading.all() for each in fit.local_fits):
        points, weights = unlike(search, fit.mixture, points, weights)
    return polish(search, replace(fit, points=points, weights=weights))


def _checked(search: Search, warm: FittedDesign) -> FittedDesign:
    """The design of ``warm``, after a look for better fits than the warm ones."""
    support = warm.weights > 0
    effort: Effort = "thorough" if search.fitter.oscillating else "broad"
    fit = search.fitter.fit(warm.points[support], warm.weights[support], [warm.local_fits], effort)
    if fit.value < warm.value - search.negligible:
        search.remember(warm)
        search.remember(fit)
        search.refit([fit.local_fits], "warm")
    search.offer(fit)
    return fit


def _best_of(search: Search, designs: list[tuple[Array, Array] | None], near: FittedDesign) -> FittedDesign:
    """The best of the designs, fitted. Of two that are as good, the first."""
    starts: list[Starts] = [search.mixture.by_rival, near.local_fits]
    fits = [search.fitter.fit(*design, starts, "broad") for design in designs if design]
    best = next(fit for fit in fits if fit.value >= max(each.value for each in fits) - search.negligible)
    search.remember(best)
    search.offer(best)
    return best
