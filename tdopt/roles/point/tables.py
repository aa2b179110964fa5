"""What each time on a grid adds to a run: to its distance, to its cost, and whether it is allowed.

A table's first axis is a *case*: a run whose other settings are given.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.criteria.reference import Reference
from tdopt.criteria.residuals.correlation import Link
from tdopt.evaluators.batches import evaluate
from tdopt.evaluators.region import Region
from tdopt.evaluators.region.region import ROUNDING
from tdopt.evaluators.sampled import of_sample
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.constraints import Order
from tdopt.problem.problem import Problem
from tdopt.symbolic.translate import NUMBERS, Translator

#: Stands for the residual of a model that has failed: it outweighs any other, and its square can be summed.
_FAILED = 1e100
#: How many numbers of the references' means are kept from one search to the next.
_REMEMBERED = 5_000_000


class DistanceTables:
    """A mixture's distance, split into a part for each sample and a part for each pair of neighbours."""

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion
        self._known: dict[tuple[str, bytes], Array] = {}

    def __call__(self, mixture: Mixture, runs: Array, grid: Array) -> tuple[Array, Array | None]:
        """The gains (case, sample, time), and if errors are correlated the links (case, time, next time)."""
        residuals, space = self.criterion.residuals, self.criterion.problem.space
        roots = self._roots(mixture, space.at_times(runs, grid))
        squares, count = np.einsum("cgvt,cgvt->cgt", roots, roots), len(space.time_columns)
        if residuals.correlation is None:
            return np.repeat(squares.sum(axis=2)[:, None], count, axis=1), None
        kinds = np.array(residuals.of_sample.links)
        gains = np.repeat(squares[..., kinds == Link.NONE].sum(axis=2)[:, None], count, axis=1)
        gains[:, 0] += squares[..., kinds == Link.ERROR].sum(axis=2)
        links = np.zeros((len(runs), len(grid), len(grid)))
        multipliers = residuals.correlation.multipliers(grid - grid[:, None])
        for kind in set(kinds.tolist()) - {Link.NONE}:
            # Σ (own r_j - before r_i)², multiplied out so that the sum over fits and responses is done once.
            own, before = (each[..., np.argmax(kinds == kind)] for each in multipliers)
            flat = roots[..., kinds == kind].reshape(len(runs), len(grid), -1)
            sums = squares[..., kinds == kind].sum(axis=2)
            links += (
                own**2 * sums[:, None] + before**2 * sums[..., None] - 2 * own * before * (flat @ flat.mT)
            )
        return gains, links

    def _roots(self, mixture: Mixture, samples: Array) -> Array:
        """The residuals (case, time, fit, term), each scaled by the root of its fit's share."""
        criterion, rows, parts = self.criterion, samples.reshape(-1, samples.shape[-1]), []
        for rival, fitted, thetas, coefficients in criterion.terms(mixture):
            targets = np.concatenate([self._means(each, rows) for each in rival.references.values()])
            means = evaluate(of_sample(rival.evaluator), criterion.workers, rows, thetas)[0]
            roots = criterion.residuals.of_sample(rows, targets[fitted], means)
            roots = np.where(np.abs(roots) < _FAILED, roots, _FAILED)
            parts.append(roots * np.sqrt(coefficients)[:, None, None])
        joined = np.concatenate(parts).swapaxes(0, 1)
        return joined.reshape(*samples.shape[:2], *joined.shape[1:])

    def _means(self, reference: Reference, rows: Array) -> Array:
        """Unchecked: a time on the grid may be one that no run is allowed to take."""
        key = (reference.name, rows.tobytes())
        if key not in self._known:
            if sum(means.size for means in self._known.values()) > _REMEMBERED:
                self._known = {}
            evaluator = of_sample(reference.evaluator)
            self._known[key] = evaluate(evaluator, self.criterion.workers, rows, reference.parameters)[0]
        return self._known[key]


class RuleTables:
    """The user's constraints and cost, as far as they concern the chosen times.

    Tables state exactly a constraint on one time or on two neighbours, and a cost that uses one time. A
    constraint on two distant times, such as a run's span, becomes one on a single time once the other is
    ``pinned``. Anything else ties the times together in a way that tables only approximate, which makes
    them ``inexact``.
    """

    def __init__(self, problem: Problem, region: Region) -> None:
        space = problem.space
        self._variables = symbols(space.names)
        self._columns = space.time_columns
        times = [space.names[column] for column in self._columns]
        self._cost = problem.cost(self._variables) if problem.cost else None
        #: The samples whose times the cost uses.
        self.costly = [k for k, name in enumerate(times) if problem.cost and name in problem.cost.names]
        self.inexact, self.constrained = len(self.costly) > 1, False
        self._excesses: list[tuple[list[int], Any]] = []
        self._distant: list[tuple[int, Any]] = []
        self.pinned: int | None = None
        for index, constraint in enumerate(space.constraints):
            samples = [k for k, name in enumerate(times) if name in constraint.names]
            if isinstance(constraint, Order) or not samples:
                continue
            self.constrained = True
            # No grid meets an equality that a range takes part in, unless it just fixes one time.
            on_levels = all(space.names.index(name) in region.levels for name in constraint.names)
            misses_grid = constraint.is_equality and len(constraint.names) > 1 and not on_levels
            is_distant = samples[-1] - samples[0] > 1
            if misses_grid or len(samples) > 2 or (is_distant and self.pinned not in (None, *samples)):
                self.inexact = True
                continue
            sizes = region.constraint_sizes[region.constraint_of == index].tolist()
            scaled = [
                each / size for each, size in zip(constraint.excesses(self._variables), sizes, strict=True)
            ]
            if is_distant:
                self.pinned = samples[0] if self.pinned is None else self.pinned
                self._distant += [(sum(samples) - self.pinned, each) for each in scaled]
            else:
                self._excesses += [(samples, each) for each in scaled]
        self.has_links = any(len(samples) == 2 for samples, _ in self._excesses)

    def forbid(self, runs: Array, grid: Array, gains: Array, link: Array | None) -> list[Array]:
        """Set the ``gains`` of forbidden times to -inf. Return the link of each gap, with the same done."""
        if link is None and self.has_links:
            link = np.zeros((len(runs), len(grid), len(grid)))
        links = [] if link is None else [link] * (len(self._columns) - 1)
        for samples, excess in self._excesses:
            k = samples[0]
            allowed = self._table(excess, runs, dict(zip(samples, (grid[:, None], grid), strict=False)))
            if len(samples) == 1:
                gains[:, k] = np.where(allowed[..., 0] <= ROUNDING, gains[:, k], -np.inf)
            else:
                links[k] = np.where(allowed <= ROUNDING, links[k], -np.inf)
        return links

    def pin(
        self, runs: Array, grid: Array, gains: Array, links: list[Array], pins: Array
    ) -> tuple[Array, Array, list[Array]]:
        """Each case once for each of the grid's indices ``pins``, where the pinned sample must then lie."""
        assert self.pinned is not None
        at = np.tile(pins, len(runs))
        runs, gains = np.repeat(runs, len(pins), axis=0), np.repeat(gains, len(pins), axis=0)
        runs[:, self._columns[self.pinned]] = grid[at]
        gains[:, self.pinned][np.arange(len(grid)) != at[:, None]] = -np.inf
        for k, excess in self._distant:
            allowed = self._table(excess, runs, {k: grid[:, None]})[..., 0] <= ROUNDING
            gains[:, k] = np.where(allowed, gains[:, k], -np.inf)
        distinct = {id(link): link for link in links}  # Most gaps share one array.
        copies = {key: np.repeat(link, len(pins), axis=0) for key, link in distinct.items()}
        return runs, gains, [copies[id(link)] for link in links]

    def costs(self, runs: Array, grid: Array) -> Array:
        """The cost of each run with one of its samples moved to each time (case, sample, time).

        It is 0 for a sample that the cost does not use.
        """
        table = np.zeros((len(runs), len(self._columns), len(grid)))
        for k in self.costly:
            table[:, k] = self._table(self._cost, runs, {k: grid[:, None]})[..., 0]
        return np.nan_to_num(table, nan=_FAILED, posinf=_FAILED, neginf=_FAILED)

    def _table(self, expression: Any, runs: Array, times: Mapping[int, Array]) -> Array:
        """An expression's values (case, time, next time), where some samples take these ``times``."""
        values = list(runs.T[..., None, None])
        for sample, grid in times.items():
            values[self._columns[sample]] = grid
        result = Translator(NUMBERS, zip(self._variables.values(), values, strict=True))(expression)
        return result + np.zeros((len(runs), 1, 1))
