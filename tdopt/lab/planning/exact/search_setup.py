"""What all searches for whole runs on one problem share: which points to try, and with how much effort."""

from functools import cached_property

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.lab.planning.exact.lattice import Lattice
from tdopt.lab.planning.exact.past_runs import PastRuns
from tdopt.lab.watch import Watch
from tdopt.numerics.arrays import Array
from tdopt.roles.point.peaks import climb

#: The estimated microseconds that one search may spend on fits, and on one cut's heights.
_MICROSECONDS, _MICROSECONDS_A_CUT = 4_000_000, 30_000
#: A local fit takes about so many microseconds of Python, and so many evaluations at each of its points.
_OVERHEAD, _EVALUATIONS = 2000, 30
#: The fewest and the most fits of one search, whatever the models cost.
_FITS = (60, 1000)
#: A lattice of up to the first number of points is always in play as a whole, and none beyond the second.
_SMALL_LATTICE, _LARGE_LATTICE = 150, 2000
#: The fewest and the most points from all over a larger lattice that are in play from the start.
_SCATTERED = (8, 30)
#: Relative gains below these are rounding: among all the points of a lattice, and among movable points.
_RESOLUTION_COMPLETE, _RESOLUTION = 1e-10, 1e-7
#: Rounding that leaves less than this share of a point's distance may have crossed a jump.
_JUMP = 0.98
#: A point goes these shares of the way to the top of its hill, since the rivals will follow it.
_STRIDES = (1, 0.7, 0.4, 0.1)
#: To suit a budget, a factor in the cost moves by these shares of its range, two in each turn.
_NUDGES = (0.1, 0.01, 0.04, 0.004, 0.02, 0.001)
#: The whole space is scanned for peaks in so many turns, and only up to so many microseconds a point.
_SCANS, _SCANNED_COST = 3, 50

#: Points, and the proportions of the runs at each, from which a search starts.
Guide = tuple[Array, Array]


class SearchSetup:
    """The ``optimum`` to round, the ``past`` runs and the ``lattice``.

    The searches end once the share ``until`` of the ``watch``'s time has gone.
    """

    def __init__(self, past: PastRuns, optimum: FittedDesign, watch: Watch, until: float) -> None:
        self.past, self.optimum, self.watch, self._until = past, optimum, watch, until
        criterion = self.criterion
        self.lattice = Lattice(criterion.problem, criterion.region)
        self.has_cost = criterion.problem.cost is not None
        #: The mean cost of a run in the optimal design.
        self.usual_cost = float(1 / (optimum.weights / criterion.residuals.costs(optimum.points)).sum())
        #: How many of the optimal design's settings have not been run yet.
        self.settings_lacking = int((past.spent_near(optimum.points) == 0).sum())

        listed, self._affordable = self.lattice.listed, _MICROSECONDS_A_CUT / criterion.cost
        size = np.inf if listed is None else len(listed)
        self.is_small = size <= _SMALL_LATTICE
        self.is_complete = bool(size <= np.clip(self._affordable, _SMALL_LATTICE, _LARGE_LATTICE))
        self.resolution = max(
            _RESOLUTION_COMPLETE if self.is_complete else _RESOLUTION, 100 * criterion.precision
        )
        nearest = self._rounded(optimum.points, optimum.mixture)
        is_found = ~np.isnan(nearest).any(axis=1)
        self._support, self._shares = nearest[is_found], optimum.weights[is_found]
        if not is_found.any():
            self._support = self.lattice.sample(2 * _SCATTERED[1])
            self._shares = np.ones(len(self._support))
        fitted = _EVALUATIONS * (len(optimum.points) + len(past.points)) + len(self.first_points)
        self.fits_allowed = int(np.clip(_MICROSECONDS / (_OVERHEAD + criterion.cost * fitted), *_FITS))

    @property
    def criterion(self) -> Criterion:
        """The scorer's, whose mesh a global fit may refine."""
        return self.past.scorer.criterion

    def is_late(self) -> bool:
        """Whether the time for searching is up."""
        return self.watch.is_past(self._until)

    @cached_property
    def cheapest(self) -> Array:
        """The cheapest point that a scan of the lattice finds, as a single row."""
        listed = self.lattice.listed
        points = np.r_[self._support, self.lattice.sample(256) if listed is None else listed]
        return points[[self.criterion.residuals.costs(points).argmin()]]

    @cached_property
    def least_cost(self) -> float:
        """What the cheapest run costs: 1 if the problem has no cost."""
        return float(self.criterion.residuals.costs(self.cheapest)[0]) if self.has_cost else 1.0

    @cached_property
    def first_points(self) -> Array:
        """The points in play at the start: the whole lattice, or some near the optimum and some anywhere."""
        lattice = self.lattice
        if lattice.listed is not None and self.is_complete:
            return np.r_[self._support, lattice.listed]
        scattered = lattice.sample(int(np.clip(self._affordable / 10, *_SCATTERED)))
        near = [self._support, lattice.neighbours(self._support), self.past.repeatable(lattice)]
        return np.concatenate([*near, scattered, *([self.cheapest] if self.has_cost else [])])

    def guide(self, spending: float) -> Guide:
        """The optimal design on the lattice, less what has been run: its points, and the runs at each."""
        shares = self._shares / self._shares.sum()
        wanted = (spending + self.past.spent) * shares - self.past.spent_near(self._support)
        wanted = wanted.clip(min=0) if wanted.max() > 0 else shares
        return self._support, wanted / self.criterion.residuals.costs(self._support)

    def broad_guide(self) -> Guide:
        """Equal runs at the optimal design's points and at enough others that no rival can match them all."""
        parameters = max(len(rival.low) for rival in self.criterion.rivals)
        points = np.r_[self._support, self.lattice.sample(2 * parameters + _SCATTERED[0])]
        return points, np.ones(len(points))

    def further_points(self, support: Array, mixture: Mixture, turn: int, is_budget: bool) -> Array:
        """Where the ``support`` would like to move under ``mixture``, and the peaks of its distance."""
        criterion, region = self.criterion, self.criterion.region
        tops, _ = climb(criterion, mixture, support, criterion.sensitivity(support, mixture), 1e-6)
        wishes = [support + stride * (tops - support) for stride in _STRIDES]
        if turn < _SCANS and (criterion.cost < _SCANNED_COST or not len(region.moving)):
            wishes.append(self.past.scorer.peaks(mixture)[0][: 2 * len(support)])
        if is_budget and (cost := criterion.problem.cost):
            in_cost = np.isin(criterion.problem.space.names, cost.names)[region.moving]
            sizes = np.roll(_NUDGES, -2 * turn)[:2]
            for step in np.kron(np.r_[sizes, -sizes][:, None], np.eye(len(in_cost))[in_cost]):
                wishes.append(region.moved(support, np.tile(step, (len(support), 1))))
        nearest = self._rounded(np.concatenate(wishes), mixture)
        return np.r_[nearest[~np.isnan(nearest).any(axis=1)], self.lattice.neighbours(support)]

    def _rounded(self, points: Array, mixture: Mixture) -> Array:
        """The lattice's nearest points, or their neighbours where rounding has crossed a jump.

        A sample at the last moment before a dose must not be rounded to the dose's own time, for instance.
        """
        nearest = self.lattice.nearest(points)
        moved = np.flatnonzero(np.isfinite(nearest).all(axis=1) & (nearest != points).any(axis=1))
        if not len(moved):
            return nearest
        wished, reached = np.split(
            self.criterion.sensitivity(np.r_[points[moved], nearest[moved]], mixture), 2
        )
        for k, height in zip(moved[reached < _JUMP * wished], reached[reached < _JUMP * wished], strict=True):
            for column in np.flatnonzero(nearest[k] != points[k]).tolist():
                other = self.lattice.rounded_the_other_way(nearest[k], points[k], column)
                if len(other) and (gained := self.criterion.sensitivity(other, mixture)[0]) > height:
                    nearest[k], height = other[0], gained
        return nearest
