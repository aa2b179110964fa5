"""Measurements that lie too far from every model that fits the others.

An outlier drags a fit towards itself and hides among the residuals that it causes. So the suspects are taken
out together, the models are fitted to the rest, and each suspect is tested against that prediction.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.estimation import Fitter
from tdopt.lab.analysis.judge import Judge
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import Array
from tdopt.numerics.distributions import chi_squared_tail, f_tail

#: The chance that any measurement of sound data is called an outlier, by Bonferroni's bound.
_LEVEL = 0.01
#: A suspect's residual is at least this share of an outlier's, since the fit has moved towards it.
_SUSPECT = 0.7
#: No more than this share of the measurements are suspected. Beyond it they are no exceptions.
_MOST = 0.2
#: A residual of so many sds may have dragged the fit into another basin, and is no slight lack of fit.
_GROSS = 20.0
#: A model can vouch for a measurement if its -2 log likelihood on the others is within this of the best.
_RIVALLING = 6.0
#: The median of |z| for a standard normal z.
_MEDIAN_DEVIATION = 0.6745


@dataclass(frozen=True)
class Outlier:
    """A measurement that lies ``deviation`` sds above or below the fit of ``model`` to the others.

    ``file`` is empty for data in memory, whose rows ``line`` counts from 1.
    """

    file: str
    line: int
    response: str
    value: float
    model: str
    deviation: float


@dataclass(frozen=True, eq=False)
class Outliers:
    """Those ``found``, their ``rows`` and ``responses`` in the data, and the fits to the ``rest``."""

    found: tuple[Outlier, ...]
    rows: Array
    responses: Array
    rest: Likelihood
    fits: Mapping[str, Estimates]


def residuals(singly: Likelihood, fit: Estimates) -> tuple[Array, Array]:
    """Each measurement's standardised residual, and the variance of the fit there on the same scale."""
    roots = singly.roots(singly.own(fit.means), singly.own(fit.spreads), fit.scale)[0]
    information = singly.information(fit.means, fit.slopes, fit.spreads, fit.scale)
    return -roots, ((information @ fit.covariance_root) ** 2).sum(axis=1)


def find_outliers(judge: Judge, fitters: Mapping[str, Fitter]) -> Outliers | None:
    """The outliers, if there are any."""
    likelihood = judge.likelihood
    if likelihood.family.binary:
        return None
    with np.errstate(all="ignore"):
        search = _Search(judge, fitters)
        suspects = search.suspects(judge.estimates[judge.best], np.zeros(0, dtype=int))
        if not len(suspects):
            return None
        search.leave_out(suspects)
        # A gross outlier hides lesser ones.
        if search.is_gross and len(more := search.suspects(search.fits[search.best], suspects)) > len(
            suspects
        ):
            search.leave_out(suspects := more)
        confirmed = search.confirmed(suspects)
        if not len(confirmed):
            return None
        if len(confirmed) < len(suspects):
            search.leave_out(confirmed)
        return search.outliers(np.sort(confirmed))


class _Search:
    def __init__(self, judge: Judge, fitters: Mapping[str, Fitter]) -> None:
        self.fitters, self.fits, self.best, self.is_gross = fitters, dict(judge.estimates), judge.best, False
        self.whole = self.rest = judge.likelihood
        self.singly = self.whole.of(self.whole.data, singly=True)
        self.size = len(self.singly.observations.value)

    def suspects(self, fit: Estimates, known: Array) -> Array:
        """The ``known`` suspects, and those measurements that stand out from a fit without them."""
        roots, leverage = residuals(self.singly, fit)
        sizes = np.nan_to_num(np.abs(roots) / np.sqrt((1 - leverage).clip(min=0.05)), posinf=1e300)
        typical = (
            np.median(sizes[self.singly.observations.side == 0]) / _MEDIAN_DEVIATION
            if self.singly.size
            else 0
        )
        typical = max(
            typical, self.whole.stated / fit.scale, math.sqrt(1e4 * self.whole.rounding(fit.spreads))
        )
        self.is_gross |= bool(sizes.max() > _GROSS * typical)
        sizes[known] = np.inf
        most = min(max(int(_MOST * self.size), 1), self.size - len(fit.theta) - 2)
        order = np.argsort(-sizes, kind="stable")[: max(most, 0)]
        return order[sizes[order] > -_SUSPECT * NormalDist().inv_cdf(_LEVEL / 2 / self.size) * typical]

    def leave_out(self, entries: Array) -> None:
        """Fit all models to the other measurements."""
        seen = self.singly.observations
        self.rest = self.whole.of(self.whole.data.without(seen.row[entries], seen.response[entries]))
        for name, fitter in self.fitters.items():
            fit = self.fits[name]
            self.fits[name] = (
                fitter.fit(self.rest, [fit.theta]) if self.is_gross else fitter.refit([self.rest], fit)[0]
            )
        self.scales = {name: self.rest.best_scale(fit.means, fit.spreads) for name, fit in self.fits.items()}
        self.deviances = {
            name: self.rest.deviance(fit.means, fit.spreads, max(self.scales[name], self.rest.stated))
            for name, fit in self.fits.items()
        }
        self.best = min(self.fits, key=self.deviances.__getitem__)

    def confirmed(self, suspects: Array) -> Array:
        """The suspects that are outliers under each model that fits the rest."""
        for name, deviance in self.deviances.items():
            if deviance <= self.deviances[self.best] + _RIVALLING:
                suspects = np.intersect1d(suspects, self._significant(name, suspects))
        deviations, cells = self._deviations(self.best)[suspects], self.singly.observations.cell
        # Replicates that stray on both sides show wide scatter, and those that all stray show lack of fit.
        for cell in np.unique(cells[suspects]):
            together = cells[suspects] == cell
            is_all = together.sum() == (cells == cell).sum() > 1
            is_slight = np.abs(deviations[together]).min() < 5 * _GROSS * self._noise(self.best)[0]
            if is_slight and (is_all or len(set(np.sign(deviations[together]))) > 1):
                suspects, deviations = suspects[~together], deviations[~together]
        return suspects

    def outliers(self, entries: Array) -> Outliers:
        seen, data = self.singly.observations, self.whole.data
        rows, responses = seen.row[entries], seen.response[entries]
        deviations = self._deviations(self.best)[entries] / self._noise(self.best)[0]
        found = tuple(
            Outlier(
                data.places[data.table[row]],
                int(data.lines[row, k]),
                self.whole.problem.responses[k],
                float(data.values[row, k]),
                self.best,
                deviation,
            )
            for row, k, deviation in zip(rows, responses, deviations.tolist(), strict=True)
        )
        return Outliers(found, rows, responses, self.rest, self.fits)

    def _deviations(self, name: str) -> Array:
        """The residuals of measurements that were left out, over the sd of a prediction."""
        roots, variance = residuals(self.singly, self.fits[name])
        return np.nan_to_num(
            roots * self.fits[name].scale / np.sqrt(1 + variance), posinf=1e100, neginf=-1e100
        )

    def _noise(self, name: str) -> tuple[float, float]:
        """The scale of the rest's noise, and its degrees of freedom: infinite if the stated one holds."""
        freedom = max(self.rest.size - self.fits[name].rank, 1)
        squares = self.scales[name] ** 2 * self.rest.size
        if self.rest.stated and chi_squared_tail(squares, freedom) > 5 * _LEVEL:
            return 1.0, math.inf
        return math.sqrt(max(squares, 1e4 * self.rest.rounding(self.fits[name].spreads)) / freedom), freedom

    def _significant(self, name: str, suspects: Array) -> Array:
        """Test the suspects from the mildest up. One that passes returns to the estimate of the noise."""
        squares = self._deviations(name)[suspects] ** 2
        scale, freedom = self._noise(name)
        variance, order = scale**2, np.argsort(squares)
        for passed, square in enumerate(squares[order].tolist()):
            tail = (
                chi_squared_tail(square, 1)
                if math.isinf(freedom)
                else f_tail(square / (variance or 1e-300), 1, freedom)
            )
            if tail * self.size < _LEVEL:
                return suspects[order[passed:]]
            if freedom < math.inf:
                variance, freedom = (variance * freedom + square) / (freedom + 1), freedom + 1
        return suspects[:0]
