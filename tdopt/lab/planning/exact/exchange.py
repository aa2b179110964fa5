"""The best design with a whole number of runs at each point, by exchanging runs between points."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tdopt.criteria.fits import FittedDesign
from tdopt.criteria.power import LackOfFit
from tdopt.lab.planning.exact.aims import Aim
from tdopt.lab.planning.exact.cuts import Cuts
from tdopt.lab.planning.exact.rounding import designs_above, moves, rounded
from tdopt.lab.planning.exact.search_setup import Guide, SearchSetup
from tdopt.numerics.arrays import Array

#: Each setting costs the test degrees of freedom. So, except on a small lattice, a new one must add a
#: share to the value, and a larger one beyond the optimal design's settings that have not been run yet.
_PRICE, _PRICE_BEYOND = 1e-4, 1e-2
#: Each also pays so many times the resolution, so that none stays for a gain that is mere rounding.
_FEE = 3
#: How often the points in play are widened at most. Each round gains about a tenth of the one before.
_WIDENINGS = 8
#: How many designs may get a global fit in one search, each after the one before has lost by its own.
_CONFIRMATIONS = 10
#: Enumeration uses so many of the tightest cuts. More would hardly shorten its list.
_CUTS_TO_ENUMERATE = 24
#: Random starts, by the runs for each setting below which they are made: few runs are hard to round well.
_RANDOM_STARTS = ((3, 6), (10, 2))


@dataclass(frozen=True, eq=False)
class Exact:
    """New runs, which cost ``spent``. ``fit``, ``tests`` and ``size`` are of these and the past ones."""

    points: Array
    counts: Array
    spent: float
    fit: FittedDesign
    tests: list[LackOfFit]
    size: float


class Exchange:
    """Searches for designs with ``most_settings`` new settings at most. Its cuts serve for every size."""

    def __init__(self, setup: SearchSetup, aim: Aim, most_settings: float = math.inf) -> None:
        self.setup, self.aim = setup, aim
        self.cuts = Cuts(setup.past, aim, setup.optimum)
        self.cuts.add(setup.first_points)
        self.most_settings = most_settings
        #: A plan can do without new settings only if past ones can be repeated.
        self.fewest_settings = int(self.cuts.is_new.all())

    def best(self, limit: float, is_budget: bool, guides: Sequence[Guide] = ()) -> Exact:
        """The best design of ``limit`` runs, or for that budget, with its value from a global fit."""
        search = _Search(self, limit, is_budget)
        starts = list(search.starts(guides))
        counts = search.best(starts)
        if search.merit(counts) <= 0:
            # Nothing separates the models yet, so these runs can only begin the optimal design.
            counts = starts[0]
            self.cuts.confirm(counts)
        return self._exact(counts)

    def rounding(self, limit: float, is_budget: bool) -> Exact:
        """The optimal design, merely rounded, with its value from a local fit."""
        return self._exact(next(_Search(self, limit, is_budget).starts(())))

    def _exact(self, counts: Array) -> Exact:
        cuts, past, used = self.cuts, self.setup.past, np.flatnonzero(counts)
        used = used[np.lexsort(cuts.points[used].T[::-1])] if cuts.points.size else used
        fit, spent = cuts.best_fit(counts), float(cuts.costs[used] @ counts[used])
        return Exact(cuts.points[used], counts[used], spent, fit, past.tests(fit), spent + past.spent)


class _Search:
    """One search, for one size. A design's *merit* is its worth less the price of its settings.

    Where the number of runs is fixed although they have costs, worth counts per unit of cost, as in the
    criterion. It is then scaled to the ``usual`` spending, so that merit has the same size either way.
    """

    def __init__(self, exchange: Exchange, limit: float, is_budget: bool) -> None:
        self.setup, self.cuts, self.most_settings = exchange.setup, exchange.cuts, exchange.most_settings
        setup, scale = self.setup, exchange.aim.scale
        self.limit, self.is_budget = limit, is_budget
        self.is_per_cost = setup.has_cost and not is_budget
        self.spending = limit * (setup.usual_cost if self.is_per_cost else 1)
        self.usual = self.spending + setup.past.spent
        self.resolution = scale * self.usual * setup.resolution
        self.prices = np.array([_PRICE, _PRICE_BEYOND]) * (not setup.is_small)
        self.most_cuts = len(self.cuts) + setup.fits_allowed
        #: The designs at which an exchange has come to rest.
        self.rests: list[Array] = []

    @property
    def charges(self) -> Array:
        """What one run at each point takes of the limit."""
        return self.cuts.costs if self.is_budget else np.ones(len(self.cuts.costs))

    @property
    def is_spent(self) -> bool:
        """Whether the fits or the time allowed have been used up."""
        return len(self.cuts) >= self.most_cuts or self.setup.is_late()

    def starts(self, guides: Sequence[Guide]) -> Iterator[Array]:
        """The ``guides`` or else the optimal design, rounded, and for few runs some random designs."""
        for points, proportions in guides or [self.setup.guide(self.spending)]:
            weights = self.cuts.padded(np.bincount(self.cuts.add(points), proportions))
            yield (counts := self._rounded(weights))
        runs, random = int(counts.sum()), np.random.default_rng(0)
        settings = max(int((weights > 0).sum()), len(self.setup.optimum.points))
        for start in range(next((many for few, many in _RANDOM_STARTS if runs < few * settings), 0)):
            spread = weights / (weights.sum() or 1) + (start % 2 or not weights.any()) / len(weights)
            yield self._rounded(random.multinomial(runs, spread / spread.sum()))

    def best(self, starts: Sequence[Array]) -> Array:
        """The best design found whose merit a global fit has confirmed."""
        for start in starts:
            # Half of the fits are kept for what follows.
            if not self.rests or 2 * (self.most_cuts - len(self.cuts)) > self.setup.fits_allowed:
                self.exchange(start)
        for _ in range(_CONFIRMATIONS):
            leader = max(self.rests, key=self.merit)
            leader = self.enumerate(leader) if self.setup.is_complete else self.widen(leader)
            merit = self.merit(leader)
            self.cuts.confirm(leader)
            if self.merit(leader) >= merit - self.resolution or self.setup.is_late():
                break
            self.exchange(leader)
        return max(filter(self.cuts.is_confirmed, self.rests), key=self.merit)

    def merit(self, counts: Array) -> float:
        """The tightest cut less the price of the settings. For a fitted design that is its true merit."""
        counts = self.cuts.padded(counts)
        kept, fee = self._price(self.cuts.is_new @ (counts > 0))
        merit = float(self.cuts.bounds(counts).min() * kept - fee)
        spent = self.setup.past.spent + float(self.cuts.costs @ counts)
        return merit * self.usual / spent if self.is_per_cost else merit

    def exchange(self, counts: Array) -> Array:
        """Move runs from one point to another for as long as that pays."""
        better: Array | None = self.cuts.padded(counts)
        self.cuts.fit(counts)
        while better is not None:
            counts, merit = better, self.merit(better)
            heights = self.cuts.heights[self.cuts.bounds(counts).argmin()] - self._tolls(merit)[1]
            slack = self.prices[1] * abs(merit) + _FEE * self.resolution
            better = self._better(counts, counts, *moves(counts, self.charges, self.limit, heights, slack))
        self.rests.append(counts)
        return counts

    def enumerate(self, counts: Array) -> Array:
        """The best of all the designs that the cuts leave, if they are few enough to list."""
        while not self.is_spent:
            tightest = np.unique(np.r_[0, np.argsort(self.cuts.bounds(counts))[:_CUTS_TO_ENUMERATE]])
            needed, tolls = self._tolls(self.merit(counts) + self.resolution)
            # Adding the highest toll to every run keeps the heights positive, and changes no order.
            heights = self.cuts.heights[tightest] - tolls + tolls.max()
            needs = needed + self.limit * tolls.max() - self.cuts.bases[tightest]
            listed = designs_above(heights, needs, self.charges, self.limit)
            if listed is None:
                break
            better = self._better(counts, 0 * counts, np.broadcast_to(listed[0], listed[1].shape), listed[1])
            if better is None:
                break
            counts = max(counts, self.exchange(better), key=self.merit)
        return counts

    def widen(self, counts: Array) -> Array:
        """Bring in the points to which the design's own would like to move, and exchange again."""
        for turn in range(_WIDENINGS):
            if self.setup.is_late():
                break
            merit, support = self.merit(counts), self.cuts.points[np.flatnonzero(counts)]
            mixture = self.cuts.tightest(counts)[1]
            self.cuts.add(self.setup.further_points(support, mixture, turn, self.is_budget))
            self.most_cuts = max(self.most_cuts, len(self.cuts) + len(support))
            counts = self.exchange(counts)
            if self.merit(counts) < merit + 10 * self.resolution:
                break
        return counts

    def _better(self, counts: Array, base: Array, where: Array, changes: Array) -> Array | None:
        """The first design to beat ``counts``, of those that add a row of ``changes`` to ``base``.

        The cuts rule designs out, the tightest ones first and by themselves, since they rule out most. Then
        the most promising design is fitted. If it fails, its cut rules out more.
        """
        cuts, target = self.cuts, self.merit(counts) + self.resolution
        opened = (base[where] + changes > 0) * 1 - (base[where] > 0)
        settings = cuts.is_new @ (base > 0) + (opened * cuts.is_new[where]).sum(axis=1)
        (needed, tolls), (kept, fee) = self._tolls(target), self._price(settings)
        needs = (needed + fee + tolls @ base + (tolls[where] * changes).sum(axis=1)) / kept
        alive = np.flatnonzero(settings <= self.most_settings)
        margins, pending = np.full(len(alive), np.inf), np.argsort(cuts.bounds(counts))
        while True:
            for some in np.array_split(pending, [1, 4, *range(12, len(pending), 16)]):
                heights = cuts.heights[some]
                gains = np.einsum("cdk,dk->cd", heights[:, where[alive]], changes[alive])
                reach = ((cuts.bases[some] + heights @ base)[:, None] + gains).min(axis=0, initial=np.inf)
                margins = np.minimum(margins, reach - needs[alive])
                alive, margins = alive[margins > 0], margins[margins > 0]
            if not len(alive) or self.is_spent:
                return None
            best, trial, known = margins.argmax(), base.copy(), len(cuts)
            np.add.at(trial, where[alive[best]], changes[alive[best]])
            cuts.fit(trial)
            if self.merit(trial) > target:
                return trial
            margins[best], pending = -np.inf, np.arange(known, len(cuts))

    def _tolls(self, merit: float) -> tuple[float, Array]:
        """The worth that a design needs for ``merit``: a fixed part, and a toll for each run at a point."""
        if not self.is_per_cost:
            return merit, np.zeros(len(self.cuts.costs))
        return merit * self.setup.past.spent / self.usual, merit * self.cuts.costs / self.usual

    def _price(self, settings: Array) -> tuple[Array, Array]:
        """The share of its worth that a design with so many new settings keeps, and the fee that it pays."""
        beyond = np.maximum(settings - self.setup.settings_lacking, 0)
        kept = (1 - self.prices[0]) ** (settings - beyond) * (1 - self.prices[1]) ** beyond
        return kept, _FEE * self.resolution * settings

    def _rounded(self, weights: Array) -> Array:
        """Whole runs near ``weights``, without the lightest of the new settings if those are too many."""
        weights, is_new = self.cuts.padded(weights) * 1.0, self.cuts.is_new > 0
        new = np.flatnonzero(is_new & (weights > 0))
        weights[new[np.argsort(-weights[new], kind="stable")][int(min(self.most_settings, len(new))) :]] = 0
        if weights.any() and (counts := rounded(weights, self.charges, self.limit)).any():
            return counts
        allowed = np.where(is_new & (self.most_settings < 1), np.inf, self.charges)
        cheapest = allowed.argmin() if allowed.min() <= self.limit else self.charges.argmin()
        return rounded(1.0 * (np.arange(len(weights)) == cheapest), self.charges, self.limit)
