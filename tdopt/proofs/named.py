"""Proofs by a global solver that takes a Pyomo model, kept to the boxes that its tolerances can resolve.

Such a solver sees each range as [0, 1], to about 1e-8. A fit at 1e-13 of its range, or a peak that narrow,
is hidden from it, and it then reports a bound that is false. So intervals go first, and the solver's bound
counts only where they agree with it, or where all that they leave open is coarse enough for it.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from pyomo.core import value

from tdopt.criteria.fits import RivalMixture
from tdopt.numerics.arrays import Array
from tdopt.proofs.fit_bound import FitBound
from tdopt.proofs.intervals.branching import GAP, USEFUL, Remainder
from tdopt.proofs.intervals.curves import Interval
from tdopt.proofs.outcomes import BetterFit, HigherPeak, OutOfTime, Unproved
from tdopt.proofs.peak_bound import PeakBound
from tdopt.roles.selection import needs_of, suited
from tdopt.search.state import Search
from tdopt.solvers.capabilities import Needs
from tdopt.solvers.outcome import Outcome
from tdopt.solvers.refusals import Unavailable
from tdopt.solvers.solver import Solver
from tdopt.subproblems.factors import read_point
from tdopt.subproblems.fit import build_fit, build_projected_fit
from tdopt.subproblems.point import build_point

#: The relative gap asked of a solver. Below it, SCIP's feasibility tolerance stops its progress.
_SOLVER_GAP = 2e-5
#: A solver resolves a scale, such as a rate or a width, over this ratio of its ends.
_WIDEST_RATIO = 1e5
#: It resolves a range across which the residuals change by up to this many times their size.
_STEEPEST = 1e6
#: Where intervals have ruled out all else, a solver gets this factor round the best fit.
_NEIGHBOURHOOD = 1.25


@dataclass
class NamedProver:
    """One of the profile's solvers, which ``choose`` gives if it can take a model. It has until ``end``."""

    search: Search
    choose: Callable[[Needs], Solver]
    end: float

    def peak(self, claim: PeakBound, rest: Remainder) -> tuple[Array, list[str]]:
        """The search's upper bound as a share of the proved one, and the names of what proved it."""
        search, criterion, region = self.search, self.search.criterion, self.search.region
        low, high = rest.boxes.low.min(axis=1, initial=np.inf), region.high
        coarse = not (claim.splitter.logarithmic & (low * _WIDEST_RATIO < high)).any()
        if rest.bound < USEFUL and not coarse:
            raise Unproved("The distance may have a peak nearer to 0 than a solver's tolerances resolve.")
        start = search.best.points[criterion.sensitivity(search.best.points, search.mixture).argmax()]
        model = build_point(criterion, search.mixture, start, search.upper)
        outcome, name = self._solve(model)
        if outcome.objective is not None and (point := read_point(model, region)) is not None:
            height = float(criterion.sensitivity(point[None], search.mixture)[0])
            if height > search.upper * (1 + GAP / 2):
                raise HigherPeak(point[None], height)
        share = 1 / max(_bound(outcome, name, "the distance"), 1.0)
        return np.array([_joint(share, rest.bound, coarse)]), [name]

    def fits(self, claim: FitBound, rest: Remainder) -> tuple[Array, list[str]]:
        """The share of each fit's value that is proved, and the names of what proved it."""
        rival, checked = claim.rival, claim.shares(rest)
        shares, names = np.zeros(len(checked)), list[str]()
        for fit, theta in enumerate(claim.best.thetas):
            box, left_open = (rival.low, rival.high), claim.open_ranges(rest, fit)
            too_fine = _too_fine(claim, fit, left_open)
            if checked[fit] < USEFUL and too_fine.any():
                raise Unproved(
                    f"The bounds of '{rival.evaluator.free[too_fine.argmax()]}' of model '{rival.name}' are "
                    "wider than a solver's tolerances resolve. Narrow them."
                )
            narrowed = _too_fine(claim, fit, box, trusting_zero=checked[fit] >= USEFUL).any()
            if narrowed:
                box = _neighbourhood(claim, fit) if checked[fit] >= USEFUL else left_open
            share, name = self._fit(claim, fit, theta, box)
            coarse = (box is left_open or not narrowed) and not _too_fine(claim, fit, box).any()
            shares[fit] = _joint(share, checked[fit], coarse)
            names += [name, "intervals"] if narrowed else [name]
        return shares, names

    def _fit(self, claim: FitBound, fit: int, theta: Array, box: Interval) -> tuple[float, str]:
        # The builders take the box from the rival's bounds.
        rival, row, scale = copy(claim.rival), claim.best.rows[fit], claim.best.values[fit]
        rival.low, rival.high = box[0], np.maximum(box[1], np.nextafter(box[0], np.inf))
        problem, targets = self.search.criterion.problem, claim.rival.targets(claim.points)[row]
        task = problem, rival, claim.points, claim.weights, targets, theta, scale
        if (projected := build_projected_fit(*task)) is not None:
            outcome, name = self._solve(projected)
            if outcome.bound is not None and (outcome.objective or 0) >= 1 - GAP / 2:
                return min(outcome.bound, 1), name
        model = build_fit(*task)
        outcome, name = self._solve(model)
        if outcome.objective is not None:
            found = np.array([[value(each) for each in model.parameters.values()]]).clip(*box)
            distances = claim.rival.distances(claim.points, np.array([row]), found)[0]
            if distances @ claim.weights < scale * (1 - GAP / 2):
                raise BetterFit(claim.rival, RivalMixture(np.array([row]), found, np.ones(1)))
        return min(_bound(outcome, name, f"the fit of model '{rival.name}'"), 1), name

    def _solve(self, model: Any) -> tuple[Outcome, str]:
        solver = self.choose(needs_of(self.search.criterion, [model]))
        if (seconds := self.end - perf_counter()) <= 0:
            raise OutOfTime
        try:
            with self.search.context.clock.solving("proof", solver):
                return solver.solve(suited(model, solver), time_limit=seconds, gap=_SOLVER_GAP), solver.name
        except Unavailable as refusal:  # Such as a licence for smaller models.
            raise Unproved(str(refusal)) from refusal


def _bound(outcome: Outcome, name: str, subject: str) -> float:
    if outcome.bound is not None:
        return max(outcome.bound, 0.0)
    if outcome.termination == "time_limit":
        raise OutOfTime
    raise Unproved(f"The solver {name} could not bound {subject} over these ranges.")


def _joint(by_solver: float, by_intervals: float, coarse: bool) -> float:
    """The share that is proved. Outside the boxes that intervals leave open, their bound is 1 - GAP."""
    return min(by_solver, 1 - GAP if coarse else by_intervals)


def _steepness(claim: FitBound, fit: int) -> Array:
    """How fast each parameter moves the residuals at the best fit, in units of their length."""
    targets = claim.rival.targets(claim.points)[claim.best.rows[[fit]]]
    slopes = claim.rival.linearised(claim.points, targets, claim.best.thetas[[fit]])[1][0]
    return np.sqrt(claim.weights @ (slopes**2).sum(axis=1) / claim.best.values[fit])


def _too_fine(claim: FitBound, fit: int, box: Interval, trusting_zero: bool = False) -> Array:
    """Which parameters may have detail in ``box`` that a solver cannot resolve.

    A nonlinear parameter that reaches 0 has no end of decades, unless they are known to hold nothing.
    """
    low, high = box
    near = np.where(low * high > 0, np.minimum(abs(low), abs(high)), 0)
    wide = (near * _WIDEST_RATIO < np.maximum(abs(low), abs(high))) & ~(trusting_zero & (near == 0))
    return (wide & ~claim.linear) | ((high - low) * _steepness(claim, fit) > _STEEPEST)


def _neighbourhood(claim: FitBound, fit: int) -> Interval:
    """A box round the best fit that a solver can resolve."""
    theta, unit = claim.best.thetas[fit], 1 / _steepness(claim, fit)
    ends = np.sort([theta / _NEIGHBOURHOOD, theta * _NEIGHBOURHOOD], axis=0)
    ends = np.where(abs(theta) > unit, ends, [theta - unit, theta + unit])
    ends = ends.clip(theta - 0.5 * _STEEPEST * unit, theta + 0.5 * _STEEPEST * unit)
    return np.maximum(ends[0], claim.rival.low), np.minimum(ends[1], claim.rival.high)
