"""The search for runs whose sampling times are chosen: it scans the other settings, and solves for the times.

At given settings, a run's distance is a sum over its samples, or over pairs of neighbours if its errors are
correlated. So one trajectory on a grid of times, and dynamic programming, give the best of all schedules on
that grid. For levels the grid is the levels themselves, and the answer is exact.
"""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.evaluators.region import Region
from tdopt.evaluators.sampled import of_sample
from tdopt.numerics import effort
from tdopt.numerics.arrays import Array, thinned
from tdopt.numerics.deadline import check_deadline
from tdopt.problem.space import Levels
from tdopt.roles.point.grids import breaks_in, time_grid
from tdopt.roles.point.paths import Paths
from tdopt.roles.point.tables import DistanceTables, RuleTables

#: The numbers in the tables of one batch of settings, to bound the memory.
_BATCH = 1_000_000
#: With links the work grows with the square of the grid. It then has at most so many even steps, in an
#: ordinary and in a thorough search, and half as many where a pinned sample multiplies the work again.
_STEPS_WITH_LINKS = (40, 120)
#: A pinned sample is tried at so many times of a grid, in an ordinary and in a thorough search.
_PINS = (12, 32)
#: Settings that can be listed are all scanned in a thorough search, up to this many.
_MOST_LISTED = 20_000
#: Dinkelbach's iteration converges faster than linearly, and on a grid it ends exactly.
_COST_ROUNDS = 12


class ScheduleSearch:
    """Proposes runs with the best sampling times for their settings.

    ``settings`` is the region of a run's other columns, which have the indices ``others``.
    """

    def __init__(self, criterion: Criterion) -> None:
        space = criterion.problem.space
        assert space.sampling is not None
        self.criterion, self._sampling, self._times = criterion, space.sampling, space.time_columns
        self.others = [k for k in range(len(space.names)) if k not in self._times]
        self.settings = Region(space.without_times)
        self.rules = RuleTables(criterion.problem, criterion.region)
        self.on_levels = isinstance(self._sampling.factor, Levels)
        self._distances = DistanceTables(criterion)
        self._has_links = self.rules.has_links or criterion.residuals.correlation is not None

    def scanned_settings(self, thorough: bool) -> Array:
        """The settings at which the times are solved for: as many as the models' cost allows."""
        if self.settings.finite and (
            not self.others or (thorough and len(self.settings.points) <= _MOST_LISTED)
        ):
            return self.settings.points
        cost = self._cost(self._steps(thorough))
        return self.settings.sample(effort.scanned_settings(cost, len(self.others), thorough))

    def covers_all_settings(self, thorough: bool) -> bool:
        """Whether a scan leaves no setting out."""
        return self.settings.finite and len(self.scanned_settings(thorough)) == len(self.settings.points)

    def scan(self, mixture: Mixture, thorough: bool, most: int) -> tuple[Array, Array, Array]:
        """Up to ``most`` good runs for each scanned setting, as in ``rescheduled``."""
        settings = self.scanned_settings(thorough)
        runs = np.repeat(self.criterion.region.sample(8)[-1:], len(settings), axis=0)
        runs[:, self.others] = settings
        return self._solved(mixture, runs, runs[:0], thorough, most)

    def rescheduled(
        self, mixture: Mixture, runs: Array, thorough: bool, most: int
    ) -> tuple[Array, Array, Array]:
        """Up to ``most`` runs with the settings of each of ``runs``, whose own times are among the choices.

        The answer is the new runs, their heights, and for each the index of the run that it came from. The
        first from each run is its best, and of runs with the same settings only the first counts.
        A run may break a constraint that the ``rules`` cannot state.
        """
        firsts = np.sort(np.unique(runs[:, self.others], axis=0, return_index=True)[1])
        found, heights, origins = self._solved(mixture, runs[firsts], runs, thorough, most)
        return found, heights, firsts[origins]

    def _solved(
        self, mixture: Mixture, runs: Array, known: Array, thorough: bool, most: int
    ) -> tuple[Array, Array, Array]:
        """``rescheduled``, in batches, on a grid that includes the times of the ``known`` runs."""
        grid = self._grid(mixture, runs, thorough, known)
        pins = np.arange(1 if self.rules.pinned is None else len(grid))
        if not self.on_levels:
            pins = thinned(pins, _PINS[thorough])
        fits = sum(rival.size for rival in self.criterion.rivals) * self.criterion.residuals.of_sample.size
        numbers = len(grid) * max(fits, len(pins) * max(self._sampling.count, len(grid) * self._has_links))
        step, parts = max(1, _BATCH // numbers), []
        for first in range(0, len(runs), step):
            check_deadline()
            some = runs[first : first + step]
            gains, link = self._distances(mixture, some, grid)
            links = self.rules.forbid(some, grid, gains, link)
            if self.rules.pinned is not None:
                some, gains, links = self.rules.pin(some, grid, gains, links, pins)
            found, heights, case = self._best(some, grid, gains, links, most)
            parts.append((found, heights, first + case // len(pins)))
        found, heights, origins = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort((-heights, origins))
        order = order[np.arange(len(order)) - np.searchsorted(origins, origins[order]) < most]
        return found[order], heights[order], origins[order]

    def _best(
        self, runs: Array, grid: Array, gains: Array, links: list[Array], most: int
    ) -> tuple[Array, Array, Array]:
        """The best schedules by these tables. If the cost depends on them, by Dinkelbach's iteration.

        The ratio distance / cost exceeds λ somewhere exactly if distance - λ cost exceeds 0, and that is a
        sum over the samples again. So λ rises to the best ratio found, until no schedule beats it.
        """
        followers = self._sampling.followers(grid)
        ratios, runs = np.zeros(len(runs)), runs.copy()

        def read(paths: Paths, most: int) -> tuple[Array, Array, Array]:
            case, indices = paths.best(most, hills_only=not self.on_levels)
            distances = gains[case[:, None], np.arange(indices.shape[1]), indices].sum(axis=1)
            for k, each in enumerate(links):
                distances += each[case, indices[:, k], indices[:, k + 1]]
            found = runs[case]
            found[:, self._times] = grid[indices]
            return found, distances / self.criterion.residuals.costs(found), case

        paths = Paths(gains, links, followers)
        for _ in range(_COST_ROUNDS if self.rules.costly else 0):
            found, heights, case = read(paths, 1)
            better = heights > ratios[case] * (1 + 1e-12)
            if not better.any():
                break
            runs[case[better]], ratios[case[better]] = found[better], heights[better]
            paths = Paths(gains - ratios[:, None, None] * self.rules.costs(runs, grid), links, followers)
        return read(paths, most)

    def _grid(self, mixture: Mixture, runs: Array, thorough: bool, known: Array) -> Array:
        """The times to choose from at the settings of ``runs``. They include those of the ``known`` runs."""
        if isinstance(self._sampling.factor, Levels):
            return np.array(self._sampling.factor.values)
        if self.rules.constrained:
            # Points that were projected into the region lie on its edges, which a grid would miss.
            known = np.concatenate([known, self.criterion.region.sample(8)])
        breaks = breaks_in(self.criterion, mixture, runs, self._times[0])
        return time_grid(
            self._sampling, self._steps(thorough), breaks, known[:, self._times].ravel(), self._has_links
        )

    def _steps(self, thorough: bool) -> int:
        """The even steps of a grid."""
        if isinstance(self._sampling.factor, Levels):
            return len(self._sampling.factor.values)
        cost_of_a_time = max(self._cost(2) - self._cost(1), 1e-3)
        steps = effort.grid_steps(cost_of_a_time, thorough)
        if self._has_links:
            steps = min(steps, _STEPS_WITH_LINKS[thorough] // (1 if self.rules.pinned is None else 2))
        return max(steps, 2 * len(self._times))

    def _cost(self, times: int) -> float:
        """Microseconds for the rivals at one setting and so many times. The references are remembered."""
        return sum(
            rival.size * of_sample(rival.evaluator).cost_of_samples(times, self._sampling.name)
            for rival in self.criterion.rivals
        )
