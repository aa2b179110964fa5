"""The search for runs whose sampling times are chosen: it scans the other settings, and solves for the times.

At given settings, a run's distance is a sum over its samples, or over pairs of neighbours if its errors are
correlated. So one trajectory on a grid of times, and dynamic programming, give the best of all schedules on
that grid. For levels the grid is the levels themselves, and the answer is exact.
"""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.evaluators.batches import paired
from tdopt.evaluators.region import Region
from tdopt.evaluators.sampled import of_sample
from tdopt.numerics.arrays import Array, thinned
from tdopt.numerics.deadline import check_deadline
from tdopt.problem.space import Levels
from tdopt.roles.point.grids import time_grid
from tdopt.roles.point.paths import Paths
from tdopt.roles.point.tables import DistanceTables, RuleTables

#: The numbers in the tables of one batch of settings, to bound the memory.
_BATCH = 1_000_000
#: The microseconds that the models may take in one scan: an ordinary one, and a thorough one.
_MICROSECONDS = (6_000, 60_000)
#: The least and the most even steps in a grid of times, for each kind of scan.
_TIMES = ((32, 100), (120, 400))
#: With links the work grows with the square of the grid, so it gets this share of those steps.
_SHARE_WITH_LINKS = 0.5
#: The least and the most settings that are scanned for each factor, for each kind of scan.
_SETTINGS = ((16, 48), (64, 200))
#: Settings that can be listed are all scanned in a thorough search, up to this many.
_MOST_LISTED = 20_000
#: Dinkelbach's iteration converges faster than linearly, and on a grid it ends exactly.
_COST_ROUNDS = 12
#: The dose times of this many runs and parameter vectors are put on the grid.
_ASKED_FOR_BREAKS = 4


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
        least, most = (len(self.others) * each for each in _SETTINGS[thorough])
        affordable = _MICROSECONDS[thorough] / self._cost(self._steps(thorough))
        return self.settings.sample(int(np.clip(affordable, least, most)))

    def scan(self, mixture: Mixture, thorough: bool, most: int) -> tuple[Array, Array, Array]:
        """Up to ``most`` good runs for each scanned setting, as in ``rescheduled``."""
        settings = self.scanned_settings(thorough)
        runs = np.repeat(self.criterion.region.sample(8)[-1:], len(settings), axis=0)
        runs[:, self.others] = settings
        return self._solved(mixture, runs, self._grid(mixture, runs, thorough, runs[:0]), most)

    def rescheduled(
        self, mixture: Mixture, runs: Array, thorough: bool, most: int
    ) -> tuple[Array, Array, Array]:
        """Up to ``most`` runs with the settings of each of ``runs``, whose own times are among the choices.

        The answer is the new runs, their heights, and for each the index of the run that it came from. The
        first from each run is its best. A run may break a constraint that the ``rules`` cannot state.
        """
        return self._solved(mixture, runs, self._grid(mixture, runs, thorough, runs), most)

    def _solved(self, mixture: Mixture, runs: Array, grid: Array, most: int) -> tuple[Array, Array, Array]:
        fits = sum(rival.size for rival in self.criterion.rivals) * self.criterion.residuals.of_sample.size
        numbers = len(grid) * max(fits, self._sampling.count, len(grid) * self._has_links)
        step, parts = max(1, _BATCH // numbers), []
        for first in range(0, len(runs), step):
            check_deadline()
            found, heights, origins = self._solved_batch(mixture, runs[first : first + step], grid, most)
            parts.append((found, heights, origins + first))
        found, heights, origins = (np.concatenate(part) for part in zip(*parts, strict=True))
        return found, heights, origins

    def _solved_batch(
        self, mixture: Mixture, runs: Array, grid: Array, most: int
    ) -> tuple[Array, Array, Array]:
        """With a cost that depends on the times, by the iteration of Dinkelbach for a ratio.

        The ratio distance / cost exceeds λ somewhere exactly if distance - λ cost exceeds 0, and that is a
        sum over the samples again. So λ rises to the best ratio found, until no schedule beats it.
        """
        gains, link = self._distances(mixture, runs, grid)
        links, followers = self.rules.forbid(runs, grid, gains, link), self._sampling.followers(grid)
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
            known = np.concatenate([known, self.criterion.region.sample(16)])
        breaks = self._breaks(mixture, thinned(runs, _ASKED_FOR_BREAKS))
        return time_grid(self._sampling, self._steps(thorough), breaks, known[:, self._times].ravel())

    def _breaks(self, mixture: Mixture, runs: Array) -> Array:
        """The times at which a model's responses may jump or kink in these runs."""
        criterion = self.criterion
        models = [(each, each.parameters) for each in criterion.references.values()]
        fits = [(rival, thetas) for rival, _, thetas, _ in criterion.terms(mixture)]
        breaks = [
            model.evaluator.breaks(paired(runs, thinned(vectors, _ASKED_FOR_BREAKS)))
            for model, vectors in (*models, *fits)
            if getattr(criterion.problem.models[model.name], "time", None) == self._sampling.name
        ]
        return np.unique(np.concatenate([np.empty(0), *breaks]))

    def _steps(self, thorough: bool) -> int:
        """The even steps of a grid: the most if the least settings can then be afforded, else the least."""
        if isinstance(self._sampling.factor, Levels):
            return len(self._sampling.factor.values)
        least, most = _TIMES[thorough]
        settings = max(len(self.others) * _SETTINGS[thorough][0], 1)
        steps = most if settings * self._cost(most) <= _MICROSECONDS[thorough] else least
        return max(int(steps * _SHARE_WITH_LINKS) if self._has_links else steps, least, 2 * len(self._times))

    def _cost(self, times: int) -> float:
        """Microseconds for the rivals at one setting and so many times. The references are remembered."""
        return sum(
            rival.size * of_sample(rival.evaluator).cost_of_samples(times, self._sampling.name)
            for rival in self.criterion.rivals
        )
