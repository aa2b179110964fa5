"""``analyze``: which model survives the measurements."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tdopt.checks import chance, positive
from tdopt.criteria.power import LEVEL
from tdopt.errors import InputError
from tdopt.files.tables.data.usage import TableUse
from tdopt.lab.analysis.data import gather
from tdopt.lab.analysis.diagnostics.cautions import cautions_on_fit, cautions_on_outliers, cautions_on_tests
from tdopt.lab.analysis.diagnostics.false_replicates import parted_groups
from tdopt.lab.analysis.diagnostics.outliers import Outlier, Outliers, find_outliers
from tdopt.lab.analysis.diagnostics.scatter import unequal_scatter
from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.estimation import Fitter, fitting_bounds
from tdopt.lab.analysis.intervals import is_affordable, profile_intervals
from tdopt.lab.analysis.judge import Judge
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.lab.analysis.nesting import Nesting, nestings
from tdopt.lab.analysis.report.curves import data_curves
from tdopt.lab.analysis.report.record import record
from tdopt.lab.analysis.report.text import Bounds, analysis_blocks, captions, headings
from tdopt.lab.analysis.verdict import ModelFit, NestedTest
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import LimitReached, deadline, time_left
from tdopt.problem.problem import Problem, check_problem, own_files
from tdopt.report.document import Document, Section
from tdopt.results.base import LabResult

#: Under a time limit, each step after the fits gets this share of the time that is left.
_SHARE = 0.8
#: So often, a better fit that turns up along a profile is taken up, and the profiles are begun again.
_MOST_RESTARTS = 3


@dataclass(frozen=True, kw_only=True)
class Analysis(LabResult):
    """The models against the measurements. ``winner`` is None unless the data decide.

    ``test`` is the kind of the lack-of-fit test: "chi-squared", "F", or None if there is none. ``settings``
    counts replicates once. ``measurements`` counts single values, the ``censored`` ones among them.
    ``tables`` says what was read.
    """

    verdict: str
    winner: str | None
    fits: tuple[ModelFit, ...]
    runs: int
    settings: int
    test: str | None
    level: float
    replicate_degrees_of_freedom: int
    nested: tuple[NestedTest, ...] = ()
    outliers: tuple[Outlier, ...] = ()
    measurements: int = 0
    censored: int = 0
    tables: tuple[TableUse, ...] = ()
    #: Remarks on how the tests were made, the parameters' units and bounds, and the end of the page.
    _notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _units: dict[str, str] = field(default_factory=dict, repr=False, compare=False)
    _bounds: Bounds = field(default_factory=dict, repr=False, compare=False)
    _record: tuple[Section, ...] = field(default=(), repr=False, compare=False)

    def _document(self) -> Document:
        blocks = analysis_blocks(self, self._notes, self._units, self._bounds)
        return self._titled(
            "Analysis",
            blocks,
            captions=captions(self.curves),
            headings=headings(self.curves),
            closing=self._record,
        )


def analyze(
    problem: Problem, data: Any, *, level: float = LEVEL, time_limit: float | None = None
) -> Analysis:
    """Fit every model to the measurements, test each for lack of fit, and weigh them by AIC.

    Args:
        problem: its models are fitted within their bounds. Parameters without bounds keep their values.
        data: a column per factor and response, as a file or ``DataFile``, a list of those, a dictionary of
            columns, a list of rows or a data frame. A missing measurement is an empty cell, None or NaN.
        level: the significance level of the tests. Intervals have the confidence 1 - ``level``.
        time_limit: seconds after which to return with the best fits so far.
    """
    check_problem(problem, for_design=False)
    level = chance(level, "the level", LEVEL)
    seconds = math.inf if time_limit is None else positive(time_limit, "the time limit")
    with deadline(seconds):
        likelihood = Likelihood(problem, gather(problem, data))
        if not likelihood.size and not likelihood.stated:
            raise InputError(
                "every value lies beyond a limit, so none shows the size of the noise. State its sd."
            )
        try:
            return _Study(likelihood, level).analysis()
        except LimitReached:
            raise InputError("the time limit ended before each model had any fit. Raise it.") from None


class _Study:
    """The steps of one analysis. Those after the first fits can improve a fit, and can run out of time."""

    def __init__(self, likelihood: Likelihood, level: float) -> None:
        self.likelihood, self.problem, self.level = likelihood, likelihood.problem, level
        self.omissions: list[str] = []
        self.fitters = {name: Fitter(self.problem, name) for name in self.problem.models}
        self.fits: dict[str, Estimates] = {}
        waiting = sum(len(fitter.low) for fitter in self.fitters.values())
        for name, fitter in self.fitters.items():
            # The time is shared by the numbers of parameters.
            self.fits[name] = fitter.fit(likelihood, share=max(len(fitter.low), 1) / max(waiting, 1))
            waiting -= len(fitter.low)
        self.nestings: list[Nesting] = []

    def analysis(self) -> Analysis:
        intervals, outliers, curves = {}, None, {}
        with self._step("the check of the replicates"):
            self._part_false_replicates()
        data = self.likelihood.data
        with self._step("the fit of the noise's size"):
            self._estimate_the_scale()
        with self._step("the search for nested models"):
            self._find_nestings()
        with self._step("some of the intervals"):
            for name in self.fits:
                intervals[name] = self._intervals(name)
        judge = self._judge()
        with self._step("the search for outliers"):
            outliers = find_outliers(judge, self.fitters)
        with self._step("the plots"):
            curves = data_curves(judge, outliers)
        clean = Judge(outliers.rest, outliers.fits, self.nestings, self.level) if outliers else judge
        winner, verdict = _with_outliers(judge, clean, outliers)
        return Analysis(
            name=self.problem.name,
            verdict=verdict,
            winner=winner,
            fits=tuple(replace(fit, intervals=intervals.get(fit.model, {})) for fit in judge.fits),
            runs=int(data.run.max()) + 1,
            settings=int(data.group.max()) + 1,
            test=judge.test,
            level=self.level,
            replicate_degrees_of_freedom=self.likelihood.replicates,
            nested=tuple(judge.nested),
            outliers=outliers.found if outliers else (),
            measurements=int(np.count_nonzero(~np.isnan(data.values))),
            censored=int(np.count_nonzero(data.censored)),
            tables=data.tables,
            warnings=(*data.warnings, *self._warnings(judge, clean, outliers), *self.omissions),
            curves=curves,
            inputs=(*own_files(self.problem), *data.files),
            _notes=tuple(self._notes()),
            _units=dict(self.problem.units),
            _bounds={name: fitting_bounds(model) for name, model in self.problem.models.items()},
            _record=tuple(record(judge)),
        )

    @contextmanager
    def _step(self, name: str) -> Iterator[None]:
        try:
            with deadline(_SHARE * time_left()):
                yield
        except LimitReached:
            self.omissions.append(f"The time limit left no room for {name}.")

    def _judge(self) -> Judge:
        return Judge(self.likelihood, self.fits, self.nestings, self.level)

    def _improve(self, name: str, theta: Array) -> None:
        """Take up the fit that a descent from ``theta`` leads to, if it is better."""
        fit = self.fits[name]
        self.fits[name] = self.fitters[name].refit([self.likelihood], fit, np.array([fit.theta, theta]))[0]

    def _part_false_replicates(self) -> None:
        parted = parted_groups(self._judge())
        if parted is not None:
            likelihood = self.likelihood.of(replace(self.likelihood.data, group=parted))
            self.fits = {
                name: self.fitters[name].refit([likelihood], fit)[0] for name, fit in self.fits.items()
            }
            self.likelihood = likelihood

    def _estimate_the_scale(self) -> None:
        """With censored values, a stated noise that the replicates overrule has misled the fits too."""
        likelihood = self.likelihood
        if (
            len(likelihood.censored)
            and likelihood.stated
            and likelihood.family.gaussian
            and self._judge().is_estimated
        ):
            likelihood.estimates_scale = True
            for name, fit in self.fits.items():
                self._improve(name, fit.theta)

    def _find_nestings(self) -> None:
        for nesting in nestings(self.fitters, self.fits, self.likelihood.data.points):
            self.nestings.append(nesting)
            self._improve(nesting.larger, nesting.theta)

    def _intervals(self, name: str) -> dict[str, tuple[float | None, float | None]]:
        fitter = self.fitters[name]
        if self.fits[name].is_cut_short:
            return {}
        if not is_affordable(fitter, self.likelihood):
            self.omissions.append(
                f"'{name}' has too many parameters and data for profile-likelihood intervals."
            )
            return {}
        for _ in range(_MOST_RESTARTS):
            fit, threshold = self.fits[name], self._judge().threshold(name)
            if (
                not len(fit.theta)
                or not fit.misfit < math.inf
                or not threshold > self.likelihood.rounding(fit.spreads)
            ):
                return {}
            found = profile_intervals(fitter, self.likelihood, fit, threshold)
            if found.better is None:
                ends = [[None if math.isnan(end) else end for end in pair] for pair in found.ends.tolist()]
                return {
                    parameter: (low, high) for parameter, (low, high) in zip(fit.values, ends, strict=True)
                }
            self._improve(name, found.better)
        self.fits[name] = replace(self.fits[name], converged=False)
        return {}

    def _warnings(self, judge: Judge, clean: Judge, outliers: Outliers | None) -> Iterator[str]:
        """``clean`` judges the data without their outliers, which must not be taken for wide scatter."""
        if outliers:
            yield from cautions_on_outliers(outliers)
        if judge.doubt and clean.doubt:
            yield judge.doubt
        best = next(fit for fit in clean.fits if fit.model == clean.best)
        if scatter := unequal_scatter(clean.likelihood, clean.estimates[clean.best], not best.rejected):
            yield scatter
        yield from cautions_on_tests(judge, self.nestings)
        for fit in judge.fits:
            yield from cautions_on_fit(self.likelihood, fit, self.fits[fit.model])

    def _notes(self) -> Iterator[str]:
        data, time = self.likelihood.data, self.problem.noise.correlation_time
        if data.is_pooled:
            yield (
                "Settings that differ by a little count as replicates, and are fitted at their exact values."
            )
        if time is not None:
            yield f"The errors within a run are correlated, with a correlation time of {time:g}."
        for nesting in (nesting for nesting in self.nestings if nesting.on_bounds and nesting.is_regular):
            yield (
                f"'{nesting.larger}' turns into '{nesting.smaller}' on a bound of '{nesting.on_bounds[0]}', "
                "so their likelihood-ratio test rejects less often than its level allows."
            )


def _with_outliers(judge: Judge, clean: Judge, outliers: Outliers | None) -> tuple[str | None, str]:
    """The winner and the verdict. There is no winner if outliers make it."""
    if outliers is None or clean.winner == judge.winner:
        return judge.winner, judge.verdict
    where = outliers.rest.data.place(outliers.rows, outliers.responses)
    which = f"the outlier{'s' * (len(outliers.found) > 1)} ({where})"
    otherwise = f"'{clean.winner}' would win" if clean.winner else "none would win"
    if judge.winner is None:
        return None, f"{judge.verdict} Without {which}, {otherwise}."
    return None, f"Not yet decided: '{judge.winner}' leads only with {which}. Otherwise {otherwise}."
