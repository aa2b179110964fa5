"""Testing and weighing the models' fits to one set of data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tdopt.errors import listing
from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.lab.analysis.nesting import Nesting
from tdopt.lab.analysis.verdict import ModelFit, NestedTest, decide
from tdopt.numerics.distributions import chi_squared_tail, critical_value, f_tail
from tdopt.problem.models.base import BaseModel

#: By how many of its own sds the statistic's mean may be off, before the test gets a warning or is withheld.
_SOMEWHAT_BIASED, _BIASED = 0.2, 0.5


class Judge:
    """The tests of all ``estimates``, and the verdict that follows.

    It first decides where the size of the noise comes from. That ``is_estimated`` from the data if the
    problem states none, or if the replicates contradict it: ``doubt`` then says so.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        estimates: Mapping[str, Estimates],
        nestings: Sequence[Nesting],
        level: float,
    ) -> None:
        self.likelihood, self.estimates, self.level = likelihood, estimates, level
        self.warnings: list[str] = []
        with np.errstate(all="ignore"):
            self._scales = {
                name: likelihood.best_scale(fit.means, fit.spreads) for name, fit in estimates.items()
            }
            #: The model that lies nearest to the data, whatever the size of the noise.
            self.best = min(estimates, key=lambda name: self._deviance(name, self._scales[name]))
            best = estimates[self.best]
            self.variance = likelihood.replicate_variance(best.means if best.misfit < math.inf else None)
            self.doubt = self._doubt()
            self.is_estimated = not likelihood.stated or bool(
                self.variance and likelihood.is_understated(self.variance)
            )
            self.test = "chi-squared" if not self.is_estimated else "F" if self.variance else None
            if not self.is_estimated:
                self._scales = dict.fromkeys(estimates, 1.0)
            self.deviances = {name: self._deviance(name, scale) for name, scale in self._scales.items()}
            self.fits = self._weighed([self._tested(name, fit) for name, fit in estimates.items()])
            self.nested = [test for nesting in nestings if (test := self._nested_test(nesting))]
        models = likelihood.problem.models
        unfitted = {
            name: cause for name, fit in estimates.items() if (cause := _why_unfitted(models[name], fit))
        }
        self.winner, self.verdict = decide(self.fits, self.nested, self.deviances, unfitted, level)
        self.verdict += "".join(self._held_back(nestings))

    def dispersion(self, name: str) -> float:
        """The variance of the noise, as a multiple of that under which a model was fitted."""
        fit, size = self.estimates[name], self.likelihood.size
        if not self.is_estimated:
            return 1.0
        with np.errstate(all="ignore"):
            scale = self.likelihood.best_scale(fit.means, fit.spreads, floor=False)
        return (scale / fit.scale) ** 2 * size / (size - fit.rank) if size > fit.rank else math.nan

    def threshold(self, name: str) -> float:
        """By how much a model's misfit rises at the ends of its parameters' intervals."""
        if not self.is_estimated:
            return critical_value(self.level, 1)
        freedom = self.likelihood.size - self.estimates[name].rank
        return self.dispersion(name) * _f_critical(self.level, freedom) if freedom > 0 else math.nan

    def _deviance(self, name: str, scale: float) -> float:
        fit = self.estimates[name]
        return self.likelihood.deviance(fit.means, fit.spreads, scale)

    def _held_back(self, nestings: Sequence[Nesting]) -> Iterator[str]:
        """Say where a loser keeps a value that the winner fits, unless that makes it a special case."""
        special = {nesting.smaller for nesting in nestings if nesting.larger == self.winner}
        for name, fit in self.estimates.items() if self.winner else ():
            parameters = self.likelihood.problem.models[name].parameters
            held = [
                each
                for each in self.estimates[self.winner or ""].values
                if each in parameters and each not in fit.values
            ]
            if held and name not in special:
                yield f" But '{name}' was held at its stated {listing(held)}, which '{self.winner}' fits."

    def _doubt(self) -> str | None:
        """What the replicates say against the stated noise."""
        if not self.likelihood.stated or self.variance is None:
            return None
        found = f"The replicates scatter {math.sqrt(self.variance):.3g} times as much as the stated noise"
        if self.likelihood.is_understated(self.variance):
            return f"{found}, so the test and the errors go by the data's own scatter."
        if self.likelihood.is_overstated(self.variance):
            return f"{found}. If that is overstated, the test rejects too rarely."
        return None

    def _tested(self, name: str, fit: Estimates) -> ModelFit:
        statistic = p_value = None
        if math.isinf(fit.misfit):
            p_value = 0.0
        elif fit.freedom and self.test and self._approximation_holds(name, fit):
            if self.is_estimated and self.variance:
                scale = math.sqrt(self.variance)
                statistic = self.likelihood.lack_of_fit(fit.means, fit.spreads, scale) / fit.freedom
                p_value = f_tail(statistic, fit.freedom, self.likelihood.replicates)
            else:
                statistic = self.likelihood.lack_of_fit(fit.means, fit.spreads)
                p_value = chi_squared_tail(statistic, fit.freedom)
        free, errors = fit.evaluator.free, (fit.errors * math.sqrt(self.dispersion(name))).tolist()
        return ModelFit(
            model=name,
            parameters=fit.values,
            standard_errors={
                n: e if e < math.inf and fit.misfit < math.inf else None
                for n, e in zip(free, errors, strict=True)
            },
            at_bounds=tuple(each for each, held in zip(free, fit.at_bounds, strict=True) if held),
            lack_of_fit=statistic,
            degrees_of_freedom=fit.freedom,
            p_value=p_value,
            rejected=p_value is not None and p_value < self.level,
            converged=fit.converged and not fit.is_cut_short and fit.unsettled is None,
        )

    def _approximation_holds(self, name: str, fit: Estimates) -> bool:
        shift = self.likelihood.deviance_bias(fit.means, fit.spreads) / math.sqrt(2 * fit.freedom)
        if shift > _SOMEWHAT_BIASED:
            effect = "is not tested" if shift > _BIASED else "is rejected somewhat too readily"
            self.warnings.append(
                f"'{name}' {effect}: under {self.likelihood.problem.noise.family} noise, the chi-squared "
                "approximation needs more runs at each setting."
            )
        return shift <= _BIASED

    def _weighed(self, fits: list[ModelFit]) -> list[ModelFit]:
        criteria = np.array([self._aic(name) for name in self.estimates])
        deltas = criteria - criteria.min()
        if np.isnan(deltas).any():
            return fits
        weights = np.exp(-deltas / 2) / np.exp(-deltas / 2).sum()
        return [
            replace(fit, delta_aic=delta, aic_weight=weight)
            for fit, delta, weight in zip(fits, deltas.tolist(), weights.tolist(), strict=True)
        ]

    def _aic(self, name: str) -> float:
        """Where the noise is estimated too, with the correction for small samples (AICc)."""
        fitted, size = len(self.estimates[name].theta), int(self.likelihood.observations.count.sum())
        if not self.is_estimated:
            return self.deviances[name] + 2 * fitted
        spare = size - fitted - 2
        return self.deviances[name] + 2 * (fitted + 1) * size / spare if spare > 0 else math.nan

    def _nested_test(self, nesting: Nesting) -> NestedTest | None:
        """Where the noise is estimated, the ratio λ of the likelihoods becomes the extra-sum-of-squares F.

        With n measurements, -2 log λ = n log(S₀/S₁), and F = (S₀/S₁ - 1)·(n - p₁)/(p₁ - p₀).
        """
        small, large, size = (
            self.estimates[nesting.smaller],
            self.estimates[nesting.larger],
            self.likelihood.size,
        )
        gain = max(self.deviances[nesting.smaller] - self.deviances[nesting.larger], 0.0)
        extra, spare = len(large.theta) - len(small.theta), size - len(large.theta)
        if math.isinf(large.misfit) or (self.is_estimated and spare < 1):
            return None
        statistic = float(np.expm1(gain / size)) * spare / extra if self.is_estimated else gain
        p_value = f_tail(statistic, extra, spare) if self.is_estimated else chi_squared_tail(statistic, extra)
        return NestedTest(
            smaller=nesting.smaller,
            larger=nesting.larger,
            test="F" if self.is_estimated else "chi-squared",
            statistic=statistic,
            degrees_of_freedom=extra,
            residual_degrees_of_freedom=spare if self.is_estimated else None,
            p_value=p_value,
            rejected=p_value < self.level,
            approximate=not nesting.is_regular,
        )


def _why_unfitted(model: BaseModel, fit: Estimates) -> str | None:
    """Why a model's result may not be its best. One without any parameter has no better."""
    # An SBML model has the parameters in the file at its ``path``, even if the problem lists none.
    if not len(fit.theta) and (model.parameters or hasattr(model, "path")):
        return "was not fitted: give its parameters bounds"
    if fit.is_cut_short:
        return "was not fitted to the end within the time limit"
    if fit.unsettled:
        return f"may have a better fit: narrow the bounds of '{fit.unsettled}'"
    return None if fit.converged else "has a fit that did not converge"


def _f_critical(level: float, freedom: int) -> float:
    """What an F variable with 1 and ``freedom`` degrees of freedom exceeds with the chance ``level``."""
    low, high = 1e-30, 1e30
    while high > low * (1 + 1e-9):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if f_tail(middle, 1, freedom) > level else (low, middle)
    return high
