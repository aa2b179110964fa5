"""The bookkeeping that all methods share: the subproblems, the bounds and the budget."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from tdopt.criteria.accuracy import FIRST_ACCURACY, MESH_POINTS, refined
from tdopt.criteria.cuts import Cuts
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture, Starts
from tdopt.criteria.matching import noise_floors, rounding_floors
from tdopt.numerics.arrays import Array
from tdopt.numerics.effort import COSTLY_ROW
from tdopt.results.findings import Proof, Status, Step
from tdopt.roles.clock import Clock, LimitReached
from tdopt.roles.fit.fitter import Effort, Fitter
from tdopt.roles.point.finder import PeakFinder
from tdopt.roles.weights import Weigher
from tdopt.search.line_scans import peaks_on_lines
from tdopt.search.settings import Settings
from tdopt.solvers.profile import Profile
from tdopt.solvers.solver import Solver

#: How many unforeseen fits are remembered, and for how many rows at most: more would swamp the steps.
_SURPRISES, _FEW_ROWS = 24, 6


@dataclass(frozen=True)
class Method:
    """An algorithm, and what it needs. ``iterate`` returns when its stopping rule holds."""

    iterate: Callable[["Search"], None]
    #: The roles that need a solver for a problem. The first of "weights" and "full" solves the LP.
    roles: Callable[[Criterion], tuple[str, ...]] = lambda _: ("weights", "fit", "point")
    #: Why it cannot solve a problem, as the end of a sentence. None for a method that takes every one.
    refusal: Callable[[Criterion], str | None] | None = None
    #: Whether its fits use the paper's regulariser on a problem.
    regularises: Callable[[Criterion], bool] = lambda _: True
    iteration_limit: int = 100
    #: Whether its weights come from a quadratic program.
    quadratic: bool = False
    #: Whether it drops points quickly, and so gains from a start with many.
    starts_wide: bool = False


@dataclass
class Context:
    """What stays the same while a problem is solved, even across its parts and meshes."""

    method: Method
    settings: Settings
    profile: Profile
    solvers: dict[str, Solver]
    clock: Clock
    progress: Callable[[Step], None] | None = None
    warnings: list[str] = field(default_factory=list)


class Search:
    """``best`` is the best design so far. ``upper`` bounds every design, as the peak of ``mixture``.

    Both rest on local searches until ``confirm`` has checked them.
    """

    best: FittedDesign
    mixture: Mixture
    _cached_peaks: tuple[Mixture, tuple[Array, Array]] | None

    def __init__(self, context: Context, criterion: Criterion, points: Array, weights: Array) -> None:
        self.context, self.settings = context, context.settings
        self.history: list[Step] = []
        self.iteration = 0
        #: The latest fits that a step had not foreseen. Later steps take them as cuts.
        self.surprises: deque[Starts] = deque(maxlen=_SURPRISES)
        solvers, clock, settings = context.solvers, context.clock, self.settings
        self.region = criterion.region
        self.fitter = Fitter(criterion, solvers["fit"], clock, settings.starts, settings.screening)
        role = "weights" if "weights" in solvers else "full"
        self.new_weigher = lambda: Weigher(solvers[role], clock, role)
        self._start_from(criterion, self.fitter.fit(points, weights, (), "broad"))
        # From here on there is a design to return, even if time is up before it has a bound.
        with suppress(LimitReached):
            finer = refined(criterion, self.region.sample(MESH_POINTS), self.mixture, FIRST_ACCURACY)
            if finer is not criterion:
                self._refit_on(finer)
            rough = context.method.starts_wide and criterion.problem.start is None
            peaks = self.finder.peaks(self.mixture, points[:0] if rough else points, rough=rough)
            self._cached_peaks, self.upper = (self.mixture, peaks), float(peaks[1][0])

    def remesh(self, criterion: Criterion) -> None:
        """Start again from the best design, with the same problem on another mesh."""
        mixture, missed = self.mixture, self.finder.missed
        self._refit_on(criterion)
        self.finder.missed = missed
        self.peaks(mixture)

    def _refit_on(self, criterion: Criterion) -> None:
        best, self.fitter.criterion = self.best, criterion
        try:
            self._start_from(criterion, self.fitter.fit(best.points, best.weights, [best.local_fits], "warm"))
        finally:
            self.fitter.criterion = self.criterion

    def _start_from(self, criterion: Criterion, fit: FittedDesign) -> None:
        """Forget all bounds, which hold only on the mesh that they were found on."""
        context, cuts = self.context, Cuts(criterion, fit.points)
        floors, rounding = noise_floors(criterion), rounding_floors(criterion)
        cuts.add_best(fit)
        self.criterion, self.cuts, self.floors, self.weigher = criterion, cuts, floors, self.new_weigher()
        self._rounding = float((criterion.objectives @ rounding).max())
        # Peaks are climbed a thousand times more exactly than the gap must close.
        precision = 1e-3 * min(self.settings.tolerance, Settings.tolerance)
        self.finder = PeakFinder(criterion, context.solvers["point"], context.clock, precision)
        self.best, self.mixture, self.upper = fit, fit.mixture, math.inf
        self._cached_peaks = None

    @property
    def budget(self) -> Iterator[int]:
        """The iterations that are left. It ends the run when there are none."""
        most = self.settings.max_iterations or self.context.method.iteration_limit
        while True:
            self.record()
            if self.iteration >= most:
                raise LimitReached("iteration_limit")
            self.context.clock.check()
            self._check_rounding()
            self.iteration += 1
            yield self.iteration

    @property
    def gap(self) -> float:
        return self.upper - self.best.value

    @property
    def slack(self) -> float:
        """How large the gap may be at the end."""
        return self.settings.slack(self.best.value)

    @property
    def negligible(self) -> float:
        """A change in a bound that is too small to act on."""
        return 0.1 * self.slack

    @property
    def vanishes(self) -> bool:
        """Whether no design has a value above rounding noise."""
        return self.upper <= (self.criterion.objectives @ self.floors).min()

    @property
    def closed(self) -> bool:
        return self.gap <= self.slack or self.vanishes

    def fit(
        self,
        points: Array,
        weights: Array,
        near: Sequence[FittedDesign],
        effort: Effort,
        regulariser: float = 0.0,
    ) -> FittedDesign:
        """Fit the rivals to a design by multistart, and keep the design if it is the best."""
        fit = self.fitter.fit(
            points, weights, [each.local_fits for each in near], effort, regulariser, self.best
        )
        self.offer(fit)
        return fit

    def remember(self, fit: FittedDesign) -> bool:
        """Keep the best fits of ``fit`` among the surprises. False if the problem has no use for them."""
        rivals = self.criterion.rivals
        useful = sum(each.size for each in rivals) <= _FEW_ROWS and not all(each.convex for each in rivals)
        if useful:
            self.surprises.append(fit.mixture.by_rival)
        return useful

    def offer(self, fit: FittedDesign) -> None:
        if fit.value > self.best.value:
            self.best = fit

    def peaks(self, mixture: Mixture, near: Array | None = None) -> tuple[Array, Array]:
        """The peaks of a mixture and their heights, the highest first. That one may lower the bound."""
        if self._cached_peaks is None or mixture is not self._cached_peaks[0]:
            support = self.best.points[self.best.weights > 0]
            self._cached_peaks = mixture, self.finder.peaks(mixture, support if near is None else near)
        points, heights = self._cached_peaks[1]
        if heights[0] < self.upper:
            self.mixture, self.upper = mixture, float(heights[0])
        return points, heights

    def refit(self, near: Sequence[Starts], effort: Effort) -> None:
        """Fit the best design again, from more starts. Its value can only fall."""
        best = self.best
        self.best = self.fitter.fit(best.points, best.weights, [best.local_fits, *near], effort)
        if self.best.value < best.value - self.negligible:
            self.fitter.missed.append(self.best.local_fits)
            self.cuts.add(self.best.local_fits)
            self.remember(self.best)

    def confirm(self) -> None:
        """Check both bounds by thorough searches, and keep what those find for the method to use."""
        self.refit([self.mixture.by_rival], "thorough")
        points, heights = self.finder.peaks(self.mixture, self.best.points, thorough=True)
        if len(self.region.moving) and (points.shape[1] > 1 or self.criterion.cost > COSTLY_ROW):
            heaviest = self.best.points[np.argsort(-self.best.weights, kind="stable")]
            with self.context.clock.counting("point"):
                more = peaks_on_lines(self.criterion, self.mixture, np.concatenate([points[:2], heaviest]))
            points, heights = np.concatenate([points, more[0]]), np.concatenate([heights, more[1]])
        self.correct_upper(points[heights > self.upper + self.negligible], float(heights.max()))

    def correct_upper(self, points: Array, height: float) -> None:
        """Learn that the mixture reaches ``height``, at ``points`` that earlier searches missed."""
        self.upper = max(self.upper, height)
        if len(points):
            self.finder.missed = np.concatenate([points, self.finder.missed])
            self._cached_peaks = None  # They lack the points just found.
            self.cuts.add_points(points)

    def _check_rounding(self) -> None:
        """Stop once the gap is as small as the models' precision lets it be."""
        # An error e in a residual r moves r² by 2 r e. Three times that covers both bounds.
        blur = 6 * math.sqrt(max(self.best.value, 0) * self._rounding)
        if self.slack < self.gap <= blur and not self.vanishes:
            self.context.warnings.append(
                f"The models are precise to a relative {self.criterion.precision:.0e}, which blurs the "
                f"value by {blur / self.best.value:.0e}. Ask for no tighter a tolerance than that."
            )
            raise LimitReached("stalled")

    def record(self) -> None:
        """Note the bounds after this iteration, in place of any earlier note on it."""
        step = Step(
            self.iteration, self.context.clock.elapsed, self.best.value, max(self.upper, self.best.value)
        )
        if math.isfinite(step.upper_bound):
            self.history = [*(each for each in self.history if each.iteration < self.iteration), step]
            if self.context.progress:
                self.context.progress(step)


@dataclass
class Solution:
    """A finished search. ``mesh_checked`` says that a finer mesh left its value as it was."""

    search: Search
    status: Status = "converged"
    proof: Proof | None = None
    proof_reason: str | None = "No proof was asked for."
    mesh_checked: bool = False
    confirmed: bool = False
