"""``evaluate``: how good a given design is, and where it is weakest."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.detection import below_limit
from tdopt.criteria.fits import FittedDesign
from tdopt.lab.given_design import GivenDesign
from tdopt.lab.watch import Watch
from tdopt.problem.problem import Problem, check_problem, own_files
from tdopt.report.document import Block, Document, Table
from tdopt.results.base import LabResult
from tdopt.results.curves import sample_curves
from tdopt.results.findings import Status
from tdopt.results.layout import Layout, layout_of, run_columns, run_notes
from tdopt.results.result import Result
from tdopt.solvers.profile import Profile
from tdopt.solving.baseline import NEGLIGIBLE

#: A longer design is shown by its first points and its last.
_MOST_ROWS = 60
#: From the first efficiency on, no more runs are worth a word. From the second on, no other point is.
_NEARLY_OPTIMAL, _OPTIMAL = 0.995, 0.9999
#: A point tells little if its distance is below this share of the design's value.
_IDLE = 0.9


@dataclass(frozen=True)
class EvaluatedPoint:
    """A point, its weight, and the ``distance`` there between the references and the fitted rivals.

    The design's value is the weighted mean of its distances. At the optimum none anywhere is higher.
    """

    point: dict[str, Any]
    weight: float
    distance: float


@dataclass(frozen=True)
class Separation:
    """One comparison's value under the design, and under the optimal design."""

    reference: str
    rival: str
    value: float
    at_optimum: float


@dataclass(frozen=True, kw_only=True)
class Evaluation(LabResult):
    """``weakest`` is where runs are missed most.

    ``status`` is that of the search for the ``optimum``, or "time_limit".
    """

    value: float
    efficiency: float
    optimum: float
    status: Status
    design: tuple[EvaluatedPoint, ...]
    weakest: EvaluatedPoint
    comparisons: tuple[Separation, ...]
    _layout: Layout = field(repr=False, compare=False)

    def _document(self) -> Document:
        return self._titled("Evaluation", _evaluation(self, self._layout))


def evaluate(
    problem: Problem,
    design: Any,
    *,
    optimum: Result | None = None,
    profile: str | Profile = "default",
    tolerance: float | None = None,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Evaluation:
    """The value of ``design``, its efficiency against the optimum, and where it is weakest.

    Args:
        problem: from ``tdopt.load`` or ``tdopt.Problem``.
        design: a ``Design``, a result, a plan, or a column per factor with an optional ``weight`` or
            ``count``: as a file, columns by name, a list of rows or a data frame. A run sheet will do.
            Where runs have a cost, weights are shares of the budget, and counts are numbers of runs.
        optimum: what ``solve`` gave for this problem, to save solving it again.
        profile: the solver profile for that solve.
        tolerance: the relative gap at which that solve stops.
        time_limit: in seconds, for everything. See ``Evaluation.status``.
        progress: called with a line of text whenever there is news.
    """
    check_problem(problem)
    watch = Watch(time_limit, tolerance, progress)
    given = GivenDesign(problem, design)
    points, weights, notes = given.points, given.weights, given.warnings
    with watch.running():
        baseline = watch.baseline(problem, optimum, profile)
        scorer, space = baseline.scorer, problem.space
        watch.say("fitting the rivals to the design")
        fit = scorer.score(points, weights, also=[baseline.fit])
        distances = scorer.criterion.sensitivity(points, fit.mixture)
        # If time runs out, the optimal design's points stand for the whole space.
        peaks = np.r_[points, baseline.fit.points]
        heights, curves = scorer.criterion.sensitivity(peaks, fit.mixture), {}
        notes += [*_warnings(problem, fit, baseline.fit), *below_limit(scorer.criterion, points)]
        with watch.optional():
            watch.say("seeking the design's weakest point")
            peaks, heights = scorer.peaks(fit.mixture)
            curves = sample_curves(scorer.criterion, fit, fit.mixture)
    weakest = int(heights.argmax())
    values = zip(fit.comparison_values.tolist(), baseline.fit.comparison_values.tolist(), strict=True)
    return Evaluation(
        name=problem.name,
        value=fit.value,
        efficiency=baseline.efficiency(fit.value),
        optimum=baseline.optimum.value,
        status=watch.status(baseline, fit),
        design=tuple(map(EvaluatedPoint, map(space.point, points), weights.tolist(), distances.tolist())),
        weakest=EvaluatedPoint(
            space.point(peaks[weakest]),
            float(weights @ (points == peaks[weakest]).all(axis=1)),
            float(heights[weakest]),
        ),
        comparisons=tuple(
            Separation(each.reference, each.rival, *pair)
            for each, pair in zip(problem.comparisons, values, strict=True)
        ),
        warnings=tuple(
            dict.fromkeys([*watch.warnings(baseline, fit, "the value"), *notes, *baseline.warnings()])
        ),
        curves=curves,
        inputs=(*own_files(problem), *given.files),
        _layout=layout_of(problem, scorer.criterion.residuals.costs(points)),
    )


def _warnings(problem: Problem, fit: FittedDesign, optimal: FittedDesign) -> Iterator[str]:
    for each, value, best in zip(
        problem.comparisons, fit.comparison_values, optimal.comparison_values, strict=True
    ):
        if value <= NEGLIGIBLE * best:
            yield f"The design cannot separate '{each.rival}' from '{each.reference}' at all."
    if problem.space.candidates is not None:
        listed = set(map(tuple, problem.space.candidates.tolist()))
        others = [point for point in fit.points if tuple(point.tolist()) not in listed]
        if others:
            first = describe(problem.space.point(others[0]))
            yield f"The design has points that are not among the candidates, such as {first}."


def _evaluation(evaluation: Evaluation, layout: Layout) -> Iterator[Block]:
    design, value, efficiency = evaluation.design, evaluation.value, evaluation.efficiency
    header, cells = zip(
        *run_columns([each.point for each in design], layout).items(),
        ("weight", [f"{each.weight:.4f}" for each in design]),
        ("distance", [f"{each.distance:.4g}" for each in design]),
        strict=True,
    )
    yield Table(header, _cut_short([list(row) for row in zip(*cells, strict=True)]))
    per_cost = ["The weights are shares of the budget, and distances count per unit of cost."]
    if notes := run_notes(layout) + per_cost * bool(layout.costs):
        yield " ".join(notes)
    yield _worth(evaluation, "the budget" if layout.costs else "as many runs")
    if efficiency < _OPTIMAL and design[0].point:
        weakest, idlest = evaluation.weakest, min(design, key=lambda each: each.distance)
        distance = f"the distance is {weakest.distance:.4g}" if weakest.distance < math.inf else "a fit fails"
        text = f"Weakest at {describe(weakest.point)}, where {distance}: add runs there."
        if efficiency and len(design) > 1 and idlest.distance < _IDLE * value:
            text += f" The runs at {describe(idlest.point)} tell least."
        yield text
    if len(evaluation.comparisons) > 1:
        rows = [
            [c.reference, c.rival, f"{c.value:.6g}", f"{c.at_optimum:.6g}"] for c in evaluation.comparisons
        ]
        yield Table(["reference", "rival", "value", "at the optimum"], rows, (0, 1))


def _worth(evaluation: Evaluation, effort: str) -> str:
    efficiency = evaluation.efficiency
    values = f"Value {evaluation.value:.7g}, against {evaluation.optimum:.7g}"
    if evaluation.status != "converged":
        return f"{values} for the best design found: {efficiency:.2%} of the search's upper bound."
    cost = f" It needs {1 / efficiency:,.2f} times {effort}." if 0 < efficiency < _NEARLY_OPTIMAL else ""
    return f"{values} at the optimum: {efficiency:.2%} efficient.{cost}"


def _cut_short(rows: list[list[str]]) -> list[list[str]]:
    return rows if len(rows) <= _MOST_ROWS else [*rows[: _MOST_ROWS - 1], ["..."] * len(rows[0]), rows[-1]]
