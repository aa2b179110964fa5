"""The proof of a finished search: each fit is bounded from below, and the mixture's distance from above."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.fits import LocalFits, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.errors import InputError, SolverError
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import LimitReached, deadline
from tdopt.proofs.convex import convex_bounds
from tdopt.proofs.fit_bound import FitBound
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals.branching import GAP, USEFUL, Effort, Remainder, branch_and_bound
from tdopt.proofs.intervals.graph import TooLarge
from tdopt.proofs.named import NamedProver
from tdopt.proofs.outcomes import BetterFit, HigherPeak, OutOfTime, Refuted, Unproved
from tdopt.proofs.peak_bound import PeakBound
from tdopt.results.findings import Proof
from tdopt.search.state import Search
from tdopt.solvers.capabilities import Needs
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver, choose

__all__ = ["Prover", "Refuted", "Unproved"]

#: Both bounds are widened by this share, for rounding in the models and for a solver's tolerances.
MARGIN = 1e-6
#: The share of the proof's time for improving a bound that is already useful, or for checking a solver.
_LESSER_SHARE = 0.2
#: Writing the mixture as formulas takes this many fits a second. More than fit in the budget are not begun.
_FITS_A_SECOND = 1000
#: Solvers and boxes stop by themselves at the end of the budget. All else is cut off these seconds later.
_GRACE = 0.2

Claim = FitBound | PeakBound


@dataclass
class Prover:
    """Proves the bounds of ``search``. ``seconds`` is what is left of the budget."""

    search: Search
    seconds: float

    def prove(self) -> Proof:
        """The proof. Raises Unproved, or Refuted after handing the search what it had missed."""
        remaining = self.search.context.clock.remaining
        self._end, self._hurried = perf_counter() + min(self.seconds, remaining), remaining < self.seconds
        self._check_provable()
        try:
            with deadline(self._end - perf_counter() + _GRACE):
                return self._proof()
        except LimitReached:
            raise self._out_of_time() from None
        except OutOfTime as shortage:
            raise self._out_of_time(str(shortage)) from None
        except BetterFit as found:
            self._learn_fit(found)
        except HigherPeak as found:
            self._learn_peak(found)
        except (RecursionError, TooLarge):
            raise Unproved("The formulas are too large, or nested too deeply, to be bounded.") from None
        finally:
            self.seconds = self._end - perf_counter()
        raise Refuted

    def _proof(self) -> Proof:
        search, criterion = self.search, self.search.criterion
        self._formulas = Formulas(criterion.problem)
        upper, upper_by = self._upper()
        lowers, lower_by = np.zeros(len(criterion.problem.comparisons)), list[str]()
        for rival, local_fits in zip(criterion.rivals, search.best.local_fits, strict=True):
            bounds, names = self._lower(rival, local_fits.best())
            lowers += np.bincount(rival.comparison, rival.shares * bounds, len(lowers))
            lower_by += names
        lower = float((criterion.objectives @ lowers).min()) * (1 - MARGIN)
        upper = max(upper, search.best.value) * (1 + MARGIN)
        if lower / upper < USEFUL**2 * search.best.value / search.upper:
            raise OutOfTime(f"Its bounds were {lower:.4g} and {upper:.4g}.")
        return Proof(
            lower, upper, lower / upper, " and ".join(dict.fromkeys(lower_by)), " and ".join(upper_by)
        )

    def _check_provable(self) -> None:
        criterion = self.search.criterion
        for model in criterion.models:
            kind = model.evaluator.kind
            if kind == "black box":
                raise Unproved(f"Model '{model.name}' is a black box, which nothing can bound.")
            if kind != "algebraic" and (isinstance(model, Rival) or not criterion.region.finite):
                what = "differential" if model.evaluator.mesh else "implicit"
                raise Unproved(f"Model '{model.name}' has {what} equations, which the proof cannot bound.")
        fits = sum(len(each.rows) for each in self.search.mixture.by_rival)
        if not criterion.region.finite and fits > _FITS_A_SECOND * self.seconds:
            raise self._out_of_time()

    def _upper(self) -> tuple[float, list[str]]:
        """A bound on the value of every design, and what gave it."""
        search = self.search
        if search.region.finite:
            heights = search.criterion.sensitivity(search.region.points, search.mixture)
            return float(heights.max()), ["enumeration"]
        claim = PeakBound(self._formulas, search.criterion, search.mixture, search.upper, search.best.points)
        shares, names = self._by_first_able(claim, lambda named, rest: named.peak(claim, rest))
        return search.upper / float(shares[0]), names

    def _lower(self, rival: Rival, best: LocalFits) -> tuple[Array, list[str]]:
        """A bound on each of the rival's fits, and what gave them."""
        design = self.search.best
        points, weights = design.points[design.weights > 0], design.weights[design.weights > 0]
        bounds = convex_bounds(rival, points, weights, best) if rival.convex else np.zeros(rival.size)
        needed = (bounds < best.values * (1 - GAP)) & (best.values > self.search.floors[rival.comparison])
        if not needed.any():
            return bounds, ["convexity"] if rival.convex else []
        claim = FitBound(self._formulas, rival, points, weights, best.take(needed))
        shares, names = self._by_first_able(claim, lambda named, rest: named.fits(claim, rest))
        bounds[needed] = shares * best.values[needed]
        return bounds, names

    def _by_first_able(
        self, claim: Claim, by_solver: Callable[[NamedProver, Remainder], tuple[Array, list[str]]]
    ) -> tuple[Array, list[str]]:
        """The shares of the claim that the first able one of the profile's choices proves, and its name.

        Intervals always run first. Unless they are the choice, they only check what a solver cannot see.
        """
        context = self.search.context
        choices = context.profile.roles.get("proof", ())
        if not choices:
            raise Unproved(f"The profile '{context.profile.name}' names no solver for the role 'proof'.")
        rest, failures = None, list[Unproved]()
        for choice in choices:
            try:
                if choice.backend.direct:
                    rest = self._by_intervals(claim, choice)
                    if rest.bound >= USEFUL:
                        return claim.shares(rest), [choice.solver]
                    raise self._shortfall(claim, rest, choice)
                if rest is None:
                    self._solver(choice, Needs())  # An absent solver needs no checking.
                    with context.clock.counting("proof"):
                        rest = branch_and_bound(claim, claim.start, Effort(self._soon(), self._soon()))
                if rest.stuck:  # No solver sees more than the numbers can.
                    raise Unproved(claim.obstacle(rest))
                return by_solver(NamedProver(self.search, partial(self._solver, choice), self._end), rest)
            except OutOfTime:
                raise
            except Unproved as failure:
                failures.append(failure)
        raise Unproved("\n".join(dict.fromkeys(line for each in failures for line in str(each).splitlines())))

    def _by_intervals(self, claim: Claim, choice: Choice) -> Remainder:
        end = min(self._end, perf_counter() + (choice.time_limit or np.inf))
        with self.search.context.clock.solving("proof", Solver(choice)):
            return branch_and_bound(claim, claim.start, Effort(self._soon(), end))

    def _shortfall(self, claim: Claim, rest: Remainder, choice: Choice) -> Unproved:
        """Why intervals have left ``rest`` open. Only OutOfTime keeps the next choice from being tried."""
        if rest.stuck:
            return Unproved(claim.obstacle(rest))
        if rest.full:
            return Unproved(f"The proof needs more boxes than it can hold. {claim.advice(rest)}".strip())
        if choice.time_limit:
            return Unproved(f"The solver {choice.solver} needs more than its {choice.time_limit:g} s.")
        return OutOfTime(claim.advice(rest))

    def _solver(self, choice: Choice, needs: Needs) -> Solver:
        try:
            return choose(replace(self.search.context.profile, roles={"proof": (choice,)}), "proof", needs)
        except (InputError, SolverError) as error:
            text = str(error)
            raise Unproved(text[0].upper() + text[1:]) from error

    def _soon(self) -> float:
        return min(self._end, perf_counter() + _LESSER_SHARE * self.search.settings.proof_time)

    def _learn_fit(self, found: BetterFit) -> None:
        search = self.search
        number, before = search.criterion.rivals.index(found.rival), search.best.local_fits
        starts = [RivalMixture(each.rows[:0], each.thetas[:0], each.values[:0]) for each in before]
        starts[number] = found.fits
        search.refit([tuple(starts)], "warm")
        if not (search.best.local_fits[number].best().values < before[number].best().values).any():
            raise Unproved(
                f"Model '{found.rival.name}' seems to have a better fit, which could not be refined."
            )

    def _learn_peak(self, found: HigherPeak) -> None:
        search = self.search
        if not np.isfinite(found.height):
            place = search.criterion.problem.space.point(found.points[0])
            raise Unproved(f"The best fit has no finite distance at {describe(place)}.")
        tops, heights = search.finder.peaks(search.mixture, found.points)
        search.correct_upper(np.vstack([tops[:1], found.points]), max(found.height, float(heights[0])))

    def _out_of_time(self, detail: str = "") -> Unproved:
        budget = self.search.settings.proof_time
        if self._hurried:
            return Unproved("The proof needs more time than the time limit leaves.")
        parts = f"The proof needs more than its {budget:g} s.", detail, "Raise the proof time to try longer."
        return Unproved(" ".join(filter(None, parts)))
