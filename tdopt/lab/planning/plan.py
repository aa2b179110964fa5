"""``plan``: whole runs, their power, and the run sheet."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import chance, count
from tdopt.criteria.power import LEVEL
from tdopt.errors import InputError, listing
from tdopt.files.tables.sheets import run_column, write_sheet
from tdopt.files.text import FilePath
from tdopt.lab.analysis.data import Data, gather
from tdopt.lab.analysis.estimation import estimate, without_prior
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.lab.planning.planner import MOST_RUNS, Planner
from tdopt.lab.planning.text import plan_blocks
from tdopt.problem.design import Design
from tdopt.problem.problem import Problem, check_problem, own_files
from tdopt.report.document import Document
from tdopt.results.base import LabResult
from tdopt.results.findings import Status
from tdopt.results.result import Result
from tdopt.solvers.profile import Profile
from tdopt.solving.baseline import Baseline


@dataclass(frozen=True)
class Run:
    """A setting of the factors, and how often to run it."""

    point: dict[str, float]
    count: int


@dataclass(frozen=True)
class ComparisonPower:
    """The chance that the lack-of-fit test rejects ``rival`` if ``reference`` is true."""

    reference: str
    rival: str
    value: float
    degrees_of_freedom: int
    power: float


@dataclass(frozen=True, kw_only=True)
class Plan(LabResult):
    """The ``runs`` to make, ``total`` in all. The figures count the ``runs_made`` earlier too.

    ``power`` is the least over the comparisons. ``status`` is that of the search for the optimum, and
    ``estimates`` holds the references' parameters that came from data.
    """

    runs: tuple[Run, ...]
    total: int
    value: float
    efficiency: float
    power: float
    level: float
    comparisons: tuple[ComparisonPower, ...]
    optimum: float
    status: Status
    runs_made: int
    estimates: dict[str, dict[str, float]]
    seed: int
    responses: tuple[str, ...] = field(repr=False)
    _problem: Problem = field(repr=False, compare=False)

    @property
    def design(self) -> Design:
        """The new runs as a design."""
        return Design([run.point for run in self.runs], [run.count for run in self.runs])

    def sheet(self) -> list[dict[str, Any]]:
        """The settings of each run, in the random order that ``seed`` fixes.

        Where a run has samples, each sample has an entry, and "run" numbers the runs.
        """
        if self._problem.space.sampling is None:
            return [dict(sample) for _, sample in self._samples()]
        column = run_column(self._problem)
        return [{column: number, **sample} for number, sample in self._samples()]

    def write_sheet(self, path: FilePath) -> None:
        """Write the run sheet, as CSV or .xlsx. Only an empty sheet is ever overwritten."""
        rows = [[number, *sample.values()] for number, sample in self._samples()]
        write_sheet(path, self._problem, rows, self.inputs)

    def _samples(self) -> list[tuple[int, dict[str, Any]]]:
        """The rows of the sheet: the number of a run, and the settings of one of its samples."""
        space = self._problem.space
        samples, point = space.samples(self.design.arrays(space)[0]), space.per_sample.point
        count(self.total * samples.shape[1], "the number of rows on a sheet", limits.TABLE_ROWS)
        settings = [list(map(point, run)) for run in samples]
        order = np.repeat(np.arange(len(self.runs)), [run.count for run in self.runs])
        shuffled = np.random.default_rng(self.seed).permutation(order)
        return [(number, sample) for number, k in enumerate(shuffled, 1) for sample in settings[k]]

    def _document(self) -> Document:
        return self._titled("Plan", plan_blocks(self))


def plan(
    problem: Problem,
    runs: int | None = None,
    *,
    power: float | None = None,
    data: Any = None,
    level: float = LEVEL,
    seed: int = 0,
    optimum: Result | None = None,
    profile: str | Profile = "default",
) -> Plan:
    """The best design of ``runs`` whole runs, or the smallest one that reaches ``power``.

    Args:
        problem: a factor's ``step`` rounds its settings, and the noise decides the power.
        runs: the number of runs to plan.
        power: or else the chance with which the lack-of-fit test is to reject each wrong rival.
        data: measurements so far, as ``analyze`` takes them. The references are fitted to them, and
            the plan is what adds most to the runs already made.
        level: the significance level of the test.
        seed: fixes the order of the runs on the sheet.
        optimum: what ``solve`` gave for this problem, to save solving it again.
        profile: the solver profile for that solve.
    """
    check_problem(problem)
    if (runs is None) == (power is None):
        raise InputError("give either 'runs' or 'power', such as runs=24 or power=0.9.")
    runs = None if runs is None else count(runs, "the number of runs", MOST_RUNS)
    power = None if power is None else chance(power, "the power", 0.9)
    level, seed = chance(level, "the level", LEVEL), count(seed, "the seed", least=0)
    made = None if data is None else gather(problem, data)
    estimates, notes = ({}, []) if made is None else _estimated_references(problem, made)
    baseline = None
    if estimates:
        fitted = {name: without_prior(problem.models[name], values) for name, values in estimates.items()}
        try:
            baseline = Baseline(problem.replace(models={**problem.models, **fitted}), None, profile)
        except InputError as error:
            # Data from a nested rival often turn the reference into that very rival.
            cause = error.message.split(". ")[0].rstrip(".")
            notes.append(f"The plan keeps the stated values, not the estimates. With those, {cause}.")
            estimates = {}
    baseline = baseline or Baseline(problem, optimum, profile)
    planner = Planner(baseline, made, level)
    chosen = planner.best(runs) if runs else planner.smallest(power or 0)
    total = int(chosen.counts.sum())
    if power and total == 1 and planner.power_so_far() >= power:
        notes.append(
            f"The runs already made have a power of {power:g} or more by themselves. "
            "Analyze them: this further run may not be needed."
        )
    return Plan(
        name=problem.name,
        runs=tuple(
            Run(problem.space.point(p), int(n)) for p, n in zip(chosen.points, chosen.counts, strict=True)
        ),
        total=total,
        value=chosen.fit.value,
        efficiency=baseline.efficiency(chosen.fit.value),
        power=planner.power(chosen),
        level=level,
        comparisons=tuple(
            ComparisonPower(
                each.reference, each.rival, value, test.usual_freedom, test.power(chosen.size, level)
            )
            for each, value, test in zip(
                problem.comparisons, chosen.fit.comparison_values.tolist(), chosen.tests, strict=True
            )
        ),
        optimum=baseline.optimum.value,
        status=baseline.optimum.status,
        runs_made=planner.past.runs,
        estimates=estimates,
        seed=seed,
        responses=problem.responses,
        _problem=problem,
        warnings=(*notes, *planner.warnings(chosen), *baseline.warnings()),
        curves=planner.curves(chosen),
        inputs=(*own_files(problem), *(made.files if made else ())),
    )


def _estimated_references(problem: Problem, data: Data) -> tuple[dict[str, dict[str, float]], list[str]]:
    """The parameters of each reference that has bounds, and what to say about them."""
    likelihood, estimates, notes = Likelihood(problem, data), {}, list(data.warnings)
    for name in dict.fromkeys(comparison.reference for comparison in problem.comparisons):
        model = problem.models[name]
        if not model.bounds:
            notes.append(
                f"The reference '{name}' has no bounds to fit, so it keeps its "
                f"{'prior' if model.prior else 'values'}. "
                "To fit a parameter, write {value: ..., bounds: [low, high]}."
            )
            continue
        fit = estimate(likelihood, name)
        if loose := np.array(fit.evaluator.free)[np.isnan(fit.errors) & ~fit.at_bounds].tolist():
            notes.append(
                f"The data do not yet determine {listing(loose)} in '{name}', so it keeps its values."
            )
        else:
            estimates[name] = fit.values
    return estimates, [*notes, *_noise_notes(likelihood)]


def _noise_notes(likelihood: Likelihood) -> Iterator[str]:
    """What the replicates say against the noise on which the power rests."""
    scale = likelihood.replicate_variance()
    if scale is None:
        return
    if not likelihood.stated:
        yield f"The replicates in the data have an sd of about {scale**0.5:.3g}."
    elif likelihood.is_understated(scale):
        yield (
            f"The replicates scatter {scale**0.5:.3g} times as much as the stated noise, so the power is "
            "overstated. Correct 'noise'."
        )
