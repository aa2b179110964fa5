"""Second-order steps on the other side of the problem: the mixture whose highest peak is lowest.

Steps in the design falter where the optimal design leaves a parameter undetermined, or where a peak is a
kink. This side is smooth there. Its constraints are the peaks, and their multipliers are the design.
"""

from dataclasses import dataclass, replace

import numpy as np

from tdopt.criteria.fits import FittedDesign, Mixture, RivalMixture, pooled
from tdopt.criteria.regression import DesignRegression
from tdopt.methods.bound_model import BoundModel, BoundStep
from tdopt.numerics.arrays import Array
from tdopt.roles.point.peaks import distinct
from tdopt.search.state import Search

#: The steps of one call, and the sizes beyond which their dense quadratic programs would be too slow.
_STEPS, _MOST_PEAKS, _MOST_VARIABLES = 20, 100, 500
#: The damping at first, at least and at most. Below ``_SLIGHT`` it hardly shortens a step.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _SLIGHT = 1e-3, 1e-7, 1e3, 1e-2
#: A step must bring this share of its promise. It may rise by the second share if it stays below the last but
#: one, which lets it follow a curved valley along which the peaks are level.
_SUFFICIENT, _RISE = 0.05, 0.3
#: A promise below this share of the tolerance ends the steps.
_SETTLED = 1e-2
#: Up to so many points besides the peaks are constraints, if they lie this far apart in each range.
_GUARDS, _GUARD_SPACING = 40, 2e-2
#: Peaks nearer than this share of each range are one constraint.
_SAME_PEAK = 1e-4
#: Local fits up to this many times the best one's value are offered to the mixture.
_ON_OFFER = 1.5


@dataclass(frozen=True, eq=False)
class _State:
    """A mixture with its peaks, the height of the highest, and the latest guess at the design."""

    mixture: Mixture
    points: Array
    height: float
    design: tuple[Array, Array]


def lower_the_bound(search: Search, fit: FittedDesign) -> tuple[Array, Array] | None:
    """Improve the search's mixture, with the fits of ``fit`` on offer. The design that it ends at, if any."""
    mixture = _with_fits(search.mixture, fit)
    if sum(mixed.thetas.size + len(mixed.rows) for mixed in mixture.by_rival) > _MOST_VARIABLES:
        return None
    here = _reached(search, mixture, (fit.points, fit.weights))
    here = _guarded(search, here, np.concatenate([search.cuts.points[-_GUARDS:], search.region.sample(24)]))
    damping, found, heights = _FIRST_DAMPING, None, []
    for _ in range(_STEPS):
        heights.append(here.height)
        if not 0 < here.height < np.inf or _crawls(heights, search.best.value):
            break
        with search.context.clock.counting("step"):
            model = BoundModel(search.criterion, here.mixture, here.points)
            step, mixture, damping = _damped(search, here, model, damping, heights)
        if not step:
            break
        trial = _reached(search, mixture, step.design)
        found, promised, fall = step.design, step.gain * here.height, here.height - trial.height
        if promised <= _SETTLED * search.slack and (damping <= _SLIGHT or fall < promised / 2):
            return model.spread_out(step, search.slack / here.height)
        if trial.height < _ceiling(heights, promised):
            here = _guarded(search, trial, here.points)
            damping = max(damping / (10 if fall > promised / 2 else 2 if fall > 0 else 1), _LEAST_DAMPING)
        else:
            # The peaks that the step has raised elsewhere are constraints to remember.
            known = np.concatenate([here.points, trial.points[:10]])
            here = replace(here, points=known[np.unique(distinct(search.region, known, 10 * _SAME_PEAK))])
            damping *= 2
    return found


def _ceiling(heights: list[float], promised: float) -> float:
    """How high the bound may be after a step with this promise, given its ``heights`` so far."""
    return min(max(heights[-2:]), heights[-1] + _RISE * promised) - _SUFFICIENT * promised


def _crawls(heights: list[float], value: float) -> bool:
    """Whether four steps have closed less than a tenth of the gap, and show no sign of ending.

    Steps that gather pace do not crawl: they are leaving a saddle.
    """
    if len(heights) < 5:
        return False
    first, middle, last = heights[-5::2]
    earlier, later = first - middle, middle - last
    is_gathering_pace = 0 < earlier < later
    return first - last < 0.1 * (first - value) and abs(later) >= 0.1 * earlier and not is_gathering_pace


def _damped(
    search: Search, here: _State, model: BoundModel, damping: float, heights: list[float]
) -> tuple[BoundStep | None, Mixture, float]:
    """The least damped step that is good enough at the known points, its mixture and its damping."""
    while damping <= _MOST_DAMPING:
        if step := model.step(here.design, damping):
            mixture, promised = _straightened(search, here, step.mixture), step.gain * here.height
            reached = search.criterion.sensitivity(np.concatenate([here.points, step.design[0]]), mixture)
            if reached.max() < _ceiling(heights, promised) or promised <= _SETTLED * search.slack:
                return step, mixture, damping
        damping = max(5 * damping, _FIRST_DAMPING)
    return None, here.mixture, damping


def _guarded(search: Search, state: _State, others: Array) -> _State:
    """The state with the highest of ``others`` as constraints too, where no peak is near them.

    On a ridge, a step that lowers the peak raises the other end. These points let it see that coming.
    """
    heights = search.criterion.sensitivity(others, state.mixture)
    points = np.concatenate([state.points, others[np.argsort(-heights, kind="stable")[:_MOST_PEAKS]]])
    kept = np.union1d(np.arange(len(state.points)), distinct(search.region, points, _GUARD_SPACING))
    return replace(state, points=points[kept[: len(state.points) + _GUARDS]])


def _straightened(search: Search, here: _State, stepped: Mixture) -> Mixture:
    """The mixture whose residuals at the peaks are those that the step's linear model has predicted.

    A straight step in the parameters is a curved one in the residuals, as when only V/K matters.
    """
    by_rival, points = [], here.points
    for rival, old, new in zip(search.criterion.rivals, here.mixture.by_rival, stepped.by_rival, strict=True):
        if not rival.convex:
            regression = DesignRegression(rival, points, np.ones(len(points)), rival.targets(points))
            new = replace(new, thetas=regression.straightened(old.rows, old.thetas, new.thetas))
        by_rival.append(new)
    return Mixture(tuple(by_rival), stepped.emphasis)


def _reached(search: Search, mixture: Mixture, design: tuple[Array, Array]) -> _State:
    points, heights = search.peaks(mixture, design[0])
    kept = np.unique(distinct(search.region, points, _SAME_PEAK))[:_MOST_PEAKS]
    return _State(mixture, points[kept], float(heights[0]), design)


def _with_fits(mixture: Mixture, fit: FittedDesign) -> Mixture:
    """The mixture's vectors that have a share, and the best local fits of the design with none."""
    by_rival = []
    for mixed, local_fits in zip(mixture.by_rival, fit.local_fits, strict=True):
        mixed = mixed.take(mixed.shares > 0)
        near = local_fits.take(local_fits.values <= _ON_OFFER * local_fits.best().values[local_fits.rows])
        by_rival.append(RivalMixture(*pooled([mixed, near]), np.r_[mixed.shares, np.zeros(len(near.rows))]))
    return Mixture(tuple(by_rival), mixture.emphasis)
