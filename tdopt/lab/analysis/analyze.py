"""``analyze``: which model survives the measurements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdopt.checks import chance
from tdopt.criteria.power import LEVEL
from tdopt.errors import listing
from tdopt.lab.analysis.data import gather
from tdopt.lab.analysis.data_curves import data_curves
from tdopt.lab.analysis.estimation import Estimates, estimate
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.lab.analysis.text import analysis_blocks
from tdopt.lab.analysis.verdict import ModelFit, decide
from tdopt.numerics.distributions import chi_squared_tail, f_tail
from tdopt.problem.problem import Problem, check_problem, own_files
from tdopt.report.document import Document
from tdopt.results.base import LabResult


@dataclass(frozen=True, kw_only=True)
class Analysis(LabResult):
    """``winner`` is None unless the data decide. ``test`` is "chi-squared", "F", or None if there is none."""

    verdict: str
    winner: str | None
    fits: tuple[ModelFit, ...]
    runs: int
    settings: int
    test: str | None
    level: float
    replicate_degrees_of_freedom: int

    def _document(self) -> Document:
        captions = {"models": "The measurements, with each model at its best fit."}
        return self._titled("Analysis", analysis_blocks(self), captions=captions)


def analyze(problem: Problem, data: Any, *, level: float = LEVEL) -> Analysis:
    """Fit every model to the measurements, test each for lack of fit, and weigh them by AIC.

    Args:
        problem: its models are fitted within their bounds. Parameters without bounds keep their values.
        data: a column per factor and response, as a file, a list of files, a dictionary of columns, a
            list of rows or a data frame. A missing measurement is an empty cell, None or NaN.
        level: the significance level of the test.
    """
    check_problem(problem)
    level = chance(level, "the level", LEVEL)
    measurements = gather(problem, data)
    likelihood = Likelihood(problem, measurements)
    estimates = {name: estimate(likelihood, name) for name in problem.models}
    with np.errstate(all="ignore"):
        judge = _Judge(likelihood, level)
        fits = judge.weighed([judge.tested(name, each) for name, each in estimates.items()], estimates)
        curves = data_curves(likelihood, estimates)
        winner, verdict = decide(
            fits, {name: judge.deviance(each) for name, each in estimates.items()}, level
        )
    if judge.test == "chi-squared" and not likelihood.replicates and all(fit.rejected for fit in fits):
        judge.warnings.append("The noise may be larger than stated. Only repeated runs can show that.")
    return Analysis(
        name=problem.name,
        verdict=verdict,
        winner=winner,
        fits=tuple(fits),
        runs=len(measurements.values),
        settings=len(measurements.points),
        test=judge.test,
        level=level,
        replicate_degrees_of_freedom=likelihood.replicates,
        warnings=(*measurements.warnings, *judge.warnings, *_cautions(problem, fits)),
        curves=curves,
        inputs=(*own_files(problem), *measurements.files),
    )


class _Judge:
    """Decides where the size of the noise comes from, and tests and weighs the fits by it."""

    def __init__(self, likelihood: Likelihood, level: float) -> None:
        self.likelihood, self.level = likelihood, level
        self.warnings: list[str] = []
        self.size = int(likelihood.data.counts.sum())
        self.floor, self.scale = likelihood.rounding(), likelihood.replicate_variance()
        self.is_estimated = not likelihood.stated or self._contradicts_the_noise()
        self.test = "chi-squared" if not self.is_estimated else "F" if self.scale else None
        if not self.test:
            self.warnings.append(
                "Lack of fit cannot be tested: the problem states no noise, and no replicates show its size. "
                "Add 'noise: {sd: ...}', or repeat some runs."
            )

    def _contradicts_the_noise(self) -> bool:
        if self.scale is None or self.likelihood.family == "bernoulli":
            return False
        tail = chi_squared_tail(self.scale * self.likelihood.replicates, self.likelihood.replicates)
        found = f"The replicates scatter {math.sqrt(self.scale):.3g} times as much as the stated noise"
        if self.likelihood.is_understated(self.scale):
            self.warnings.append(f"{found}, so the test and the errors go by the data's own scatter.")
            return True
        if self.scale < 0.5 and tail > 1 - 1e-3:
            self.warnings.append(f"{found}. If that is overstated, the test rejects too rarely.")
        return False

    def tested(self, name: str, fit: Estimates) -> ModelFit:
        freedom = int(self.likelihood.measured.sum()) - fit.rank
        statistic = p_value = None
        if math.isinf(fit.misfit):
            p_value = 0.0
        elif freedom and self.test and self._approximation_holds(name, fit, freedom):
            if self.is_estimated and self.scale:
                statistic = fit.misfit / freedom / self.scale
                p_value = f_tail(statistic, freedom, self.likelihood.replicates)
            else:
                statistic, p_value = fit.misfit, chi_squared_tail(fit.misfit, freedom)
        errors = fit.errors
        if self.is_estimated:
            errors = errors * math.sqrt(self._squares(fit) / (self.size - fit.rank or math.nan))
        free = fit.evaluator.free
        return ModelFit(
            model=name,
            parameters=fit.values,
            standard_errors={
                n: e if e < math.inf else None for n, e in zip(free, errors.tolist(), strict=True)
            },
            at_bounds=tuple(each for each, held in zip(free, fit.at_bounds, strict=True) if held),
            lack_of_fit=statistic,
            degrees_of_freedom=freedom,
            p_value=p_value,
            rejected=p_value is not None and p_value < self.level,
        )

    def _approximation_holds(self, name: str, fit: Estimates, freedom: int) -> bool:
        shift = self.likelihood.bias(fit.means, fit.spreads) / math.sqrt(2 * freedom)
        if shift > 0.2:
            effect = "is not tested" if shift > 0.5 else "is rejected somewhat too readily"
            self.warnings.append(
                f"'{name}' {effect}: under {self.likelihood.family} noise, the chi-squared approximation "
                "needs more runs at each setting."
            )
        return shift <= 0.5

    def weighed(self, fits: list[ModelFit], estimates: dict[str, Estimates]) -> list[ModelFit]:
        criteria = np.array([self._aic(each) for each in estimates.values()])
        deltas = criteria - criteria.min()
        if np.isnan(deltas).any():
            return fits
        weights = np.exp(-deltas / 2) / np.exp(-deltas / 2).sum()
        return [
            replace(fit, delta_aic=delta, aic_weight=weight)
            for fit, delta, weight in zip(fits, deltas.tolist(), weights.tolist(), strict=True)
        ]

    def deviance(self, fit: Estimates) -> float:
        """-2 log likelihood, up to a constant that all models share."""
        squares, terms = self._squares(fit), self.likelihood.spread_terms(fit.spreads)
        if self.is_estimated:
            return self.size * math.log(max(squares, self.floor, 1e-300)) + terms
        return squares + terms

    def _aic(self, fit: Estimates) -> float:
        """Where the noise is estimated too, with the correction for small samples."""
        fitted = len(fit.theta)
        if not self.is_estimated:
            return self.deviance(fit) + 2 * fitted
        spare = self.size - fitted - 2
        return self.deviance(fit) + 2 * (fitted + 1) * self.size / spare if spare > 0 else math.nan

    def _squares(self, fit: Estimates) -> float:
        """The misfit of all the measurements, replicates' own scatter included."""
        return fit.misfit + float(self.likelihood.pure_error(fit.spreads).sum())


def _cautions(problem: Problem, fits: Sequence[ModelFit]) -> Iterator[str]:
    for fit in fits:
        model = problem.models[fit.model]
        if fit.rejected and model.parameters and not fit.parameters:
            yield (
                f"'{fit.model}' has no bounds, so it is rejected at its stated values only. "
                "To fit a parameter, write {value: ..., bounds: [low, high]}."
            )
        if uncertain := [name for name in fit.parameters if name not in model.bounds]:
            yield f"'{fit.model}' has no bounds for {listing(uncertain)}: the range of its prior serves."
        if fit.at_bounds:
            held = f"The fit of '{fit.model}' has {listing(fit.at_bounds)} on a bound."
            yield f"{held} It is rejected within its bounds only." if fit.rejected else held
        loose = [n for n, error in fit.standard_errors.items() if error is None and n not in fit.at_bounds]
        if loose:
            yield f"The data do not determine {listing(loose)} in '{fit.model}'."
