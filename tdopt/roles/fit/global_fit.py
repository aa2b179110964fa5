"""The global search for least-squares fits from bounds alone. It serves designs and measured data alike.

It works in rounds. Each screens trial vectors, half of them variations of the fits found so far, and descends
from the most promising. The rounds go on while new basins turn up. Then any frequency is scanned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.regression import Regression
from tdopt.criteria.starts import promising, trial_vectors
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import evaluate
from tdopt.numerics import effort
from tdopt.numerics.arrays import NEAR_ZERO, Array, thinned
from tdopt.parallel.workers import Workers
from tdopt.roles.fit.oscillation import oscillations, scanned

#: From the means (vector, point, response) and their slopes to residuals (vector, term) and their slopes.
Chain = Callable[[Array, Array], tuple[Array, Array]]
#: From starts, and which of them are warm, to the distinct local fits. Every row has a start.
Descend = Callable[[LocalFits, Array], LocalFits]

#: The steps that a descent may take before it counts as unfinished.
MOST_STEPS = 200
#: A search that still finds news after this many rounds has not settled.
_MOST_ROUNDS = 12
#: A basin is news if it is at most this many times as high as the best, and unlike every known one by
#: this share of its value.
_CONTENDING, _UNLIKE = 1.5, 0.02
#: A residual, or the effect of doubling a parameter, does not count below this share of the value.
_FAINT = 1e-6
#: The fits whose variations are tried, and the aliases that are handed back to start later searches from.
_PARENTS, _ALIASES = 24, 200


@dataclass(frozen=True, eq=False)
class GlobalFits:
    """What a global search has found, and whether it can be trusted."""

    fits: LocalFits
    #: The starts that one row has had.
    starts: int
    #: The name of a parameter whose bounds hold more basins than could be searched.
    unsettled: str | None = None
    #: Whether time ran out first.
    cut_short: bool = False
    #: Whether the best fit's descent has come to its end. Only ``global_fit`` checks that.
    converged: bool = True
    #: Further good local fits along a frequency.
    aliases: Array | None = None
    #: The name of that frequency.
    frequency: str | None = None

    @property
    def thetas(self) -> Array:
        return self.fits.thetas

    @property
    def sums(self) -> Array:
        return self.fits.values


def global_fit(
    evaluator: Evaluator,
    points: Array,
    observed: Array,
    residuals: Chain,
    low: Array,
    high: Array,
    guesses: Array,
    seconds: float = math.inf,
) -> GlobalFits:
    """The distinct local fits of a model to measurements, the best first.

    ``observed`` (point, response) are the means that would fit perfectly. ``guesses`` are parameter vectors
    to start from as well, with NaN for an unknown entry. After ``seconds`` the search ends with what it has.
    """
    regression = _Measurements(evaluator, points, observed, residuals, low, high)
    regression.allow(seconds)
    with np.errstate(all="ignore"):
        given = guesses[~np.isnan(guesses).any(axis=1)] if len(guesses) else np.empty((0, len(low)))
        known = LocalFits(np.zeros(len(given), dtype=int), given.clip(low, high), np.zeros(len(given)))
        found = search_globally(regression, known, guesses, np.random.default_rng(0))
        fits, converged = found.fits, False
        for _ in range(5):
            best = regression.together(fits.best(), 1e-14, MOST_STEPS, 1e-8, None)
            if converged := not best.values[0] < fits.values[0] * (1 - 1e-9) - _rounding(regression)[0]:
                break
            fits = best.joined(fits.take(~fits.leading))
        return replace(found, fits=at_zero(regression, fits), converged=converged)


def search_globally(
    regression: Regression,
    known: LocalFits,
    guesses: Array,
    random: np.random.Generator,
    descend: Descend | None = None,
) -> GlobalFits:
    """The local fits that rounds of starts lead to, from the ``known`` vectors on, whatever their values."""
    size = regression.size
    descend = descend or (lambda starts, warm: regression.local_fits(starts, warm, 0.0, MOST_STEPS, True))
    guesses = guesses.reshape(-1, size.parameters) if size.parameters else np.empty((0, 0))
    fits, starts, rounding = known, 0, _rounding(regression)
    pending, (quiet, owed, contenders) = np.arange(size.rows), np.zeros((3, size.rows), dtype=int)
    for number in range(_MOST_ROUNDS):
        # After a quiet round the parents are the same, so the rounds still owed can run as one batch.
        times = max(int(owed[pending].max()), 1) if quiet[pending].all() else 1
        trials, most = (times * each for each in effort.global_round(size, int(contenders[pending].mean())))
        drawn = trial_vectors(
            regression, random, trials, np.vstack([thinned(fits.thetas, _PARENTS), guesses])
        )
        cold = promising(regression, drawn, most - most // 2, most // 2, pending)
        before = fits if number or not len(fits.rows) else regression.scored(fits)
        found = descend(fits.joined(cold), np.arange(len(fits.rows) + len(cold.rows)) < len(fits.rows))
        fits, starts = found, starts + len(cold.rows) // len(pending)
        if regression.convex:
            return GlobalFits(fits, starts)
        best, quiet = fits.best(), np.where(_news(regression, before, fits), 0, quiet + times)
        contenders = np.bincount(fits.rows, fits.values <= _CONTENDING * best.values[fits.rows]).astype(int)
        owed = (_quiet_rounds(regression, best, contenders) - quiet).astype(int)
        pending = np.flatnonzero((owed > 0) & ~(best.values <= rounding))
        if not len(pending):
            break
        if regression.seconds <= 0:
            return GlobalFits(fits, starts, cut_short=True)
    restless = np.flatnonzero(quiet[pending] == 0)
    unsettled = _most_varied(regression, fits, pending[restless[0]]) if len(restless) else None
    result = GlobalFits(fits, starts, unsettled)
    if (best.values <= rounding).all():
        # Nothing can beat an exact match, but the caller should learn whether aliases may have brought it.
        if along := oscillations(regression, _probes(regression, fits)):
            result = replace(result, aliases=fits.thetas, frequency=regression.evaluator.free[along[0].index])
    elif (best.values < np.inf).all():
        result = _with_aliases(regression, result, random, descend)
    return replace(result, cut_short=regression.seconds <= 0)


def at_zero(regression: Regression, fits: LocalFits) -> LocalFits:
    """The fits with 0 in place of ``NEAR_ZERO``, wherever the model does not notice."""
    thetas = fits.thetas.copy()
    for index in np.flatnonzero(((thetas > 0) & (thetas <= NEAR_ZERO)).any(axis=0)):
        trial = thetas.copy()
        trial[np.abs(trial[:, index]) <= NEAR_ZERO, index] = 0
        same = np.isclose(regression.means(trial)[0], regression.means(thetas)[0], 1e-12, 1e-60)
        thetas = np.where(np.reshape(same.all(axis=(1, 2)), (-1, 1)), trial, thetas)
    return replace(fits, thetas=thetas)


def _with_aliases(
    regression: Regression, found: GlobalFits, random: np.random.Generator, descend: Descend
) -> GlobalFits:
    """``found`` after a scan of each oscillation. With too many basins for that, it names the parameter."""
    fits, most = found.fits, effort.most_basins(regression.size)
    along = oscillations(regression, _probes(regression, fits))
    if not along:
        return found
    too_many = np.prod([each.basins for each in along]) > most
    frequency = regression.evaluator.free[along[0].index]
    aliases, starts = [fits.thetas], found.starts
    # Frequencies that are too many to combine are still worth a scan one after the other, twice over.
    for scan in [[each] for each in along if each.basins <= most] * 2 if too_many else [along]:
        rough = scanned(regression, random, scan, thinned(fits.thetas, _PARENTS))
        aliases.append(rough.thetas[:_ALIASES])
        starts += int(2 * np.prod([each.basins for each in scan]))
        contenders = regression.distinct(fits.joined(rough), _UNLIKE / 100, None)
        fits = descend(contenders, np.ones(len(contenders.rows), dtype=bool))
    return GlobalFits(
        fits, starts, frequency if too_many else None, aliases=np.vstack(aliases), frequency=frequency
    )


def _probes(regression: Regression, fits: LocalFits) -> LocalFits:
    """A few fits to look for oscillations through: at the best alone, a wave may be damped away."""
    return fits.take(thinned(np.arange(len(fits.rows)), 3 if regression.cost <= effort.COSTLY_ROW else 1))


def _news(regression: Regression, before: LocalFits, fits: LocalFits) -> Array:
    """For each row, whether ``fits`` has a better fit than those ``before``, or a new basin that contends."""
    lowest, best = np.full(len(regression.targets), np.inf), fits.best().values
    np.minimum.at(lowest, before.rows, before.values)
    news = ~(best >= lowest * (1 - max(1e-6, 1e3 * regression.precision))) | (best == np.inf)
    others = fits.take(~fits.leading & (fits.values <= _CONTENDING * best[fits.rows]) & ~news[fits.rows])
    if len(others.rows):
        new, old = np.nonzero(others.rows[:, None] == before.rows)
        these, those = (regression.residuals(each.thetas, each.rows) for each in (others, before))
        near = ((these[new] - those[old]) ** 2).sum(axis=1) <= _UNLIKE * others.values[new]
        news[others.rows[np.bincount(new, near, len(others.rows)) == 0]] = True
    return news


def _quiet_rounds(regression: Regression, best: LocalFits, contenders: Array) -> Array:
    """For each row, how many rounds in a row must bring no news.

    Where many basins contend, there are likely to be more: every three cost a round. So does a suspicious
    fit, where the model has parameters enough to match all points and yet does not, or where one of them has
    no effect. A start in the right place may then do far better.
    """
    size = regression.size
    if size.nonlinear <= 1:
        return np.ones(size.rows)  # One round covers a line densely.
    r, slopes = regression.linearised(best.thetas, best.rows)
    faint = _FAINT * best.values[:, None]
    moves = np.where(best.thetas == 0, regression.high - regression.low, best.thetas)
    is_idle = ((slopes**2).sum(axis=1) * moves**2 <= faint).any(axis=1)
    suspicious = ((r**2 > faint).sum(axis=1) <= size.parameters) | is_idle
    return 1 + (size.nonlinear > 2 and size.rows == 1) + suspicious + np.minimum(contenders // 3, 3)


def _rounding(regression: Regression) -> Array:
    """For each row, the value that rounding alone can produce. No fit can improve on one so good."""
    targets = regression.targets
    r = regression.misses(targets, targets * (1 - 30 * regression.precision)) - regression.misses(
        targets, targets
    )
    return np.where(np.isfinite(r), r**2, 0).sum(axis=1)


def _most_varied(regression: Regression, fits: LocalFits, row: int) -> str:
    """The nonlinear parameter in which the fits of ``row`` differ by the most decades."""
    spans = np.ptp(np.log(np.abs(fits.thetas[fits.rows == row]) + NEAR_ZERO), axis=0)
    return regression.evaluator.free[int(np.where(regression.evaluator.linear, -1, spans).argmax())]


class _Measurements(Regression):
    """One fit, whose residuals come from the caller's function."""

    def __init__(
        self, evaluator: Evaluator, points: Array, observed: Array, chain: Chain, low: Array, high: Array
    ) -> None:
        super().__init__(evaluator, points, observed[None], low, high)
        self._chain = chain

    def means(self, thetas: Array, columns: tuple[int, ...] = ()) -> tuple[Array, Array]:
        return evaluate(self.evaluator, Workers(), self.points, thetas, columns)

    def misses(self, targets: Array, means: Array) -> Array:
        flat = means.reshape(-1, *means.shape[-2:])
        r = self._chain(flat, np.empty((*flat.shape, 0)))[0]
        return r.reshape(*means.shape[:-2], r.shape[-1])

    def chain(self, targets: Array, means: Array, slopes: Array) -> tuple[Array, Array]:
        return self._chain(means, slopes)
