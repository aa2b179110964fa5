"""The panels that show measurements beside the fitted models, in the form that ``report.panels`` describes.

Curves run along one factor: time, or else the one with most values. Each setting of the other factors gets a
panel. Where those are too many, each factor gets one, with the measurements moved to a common setting.
"""

from typing import Any

import numpy as np

from tdopt.evaluators.batches import paired
from tdopt.lab.analysis.diagnostics.outliers import Outliers
from tdopt.lab.analysis.judge import Judge
from tdopt.lab.analysis.replicates import clusters
from tdopt.numerics.arrays import Array, thinned
from tdopt.numerics.deadline import check_deadline
from tdopt.problem.space import Levels, Range
from tdopt.results.curves.axes import Axis, axis_from, compact, short
from tdopt.results.curves.time_courses import doses_of, input_entries, times_around

Panel = dict[str, Any]

_PANELS_IN_A_FIGURE, _MOST_FIGURES = 12, 4
#: A panel shows no more measurements than this, evenly thinned, and any outliers.
MOST_DOTS = 1_000
#: The points of a curve: fewer for a model that takes more than so many microseconds for each.
_SMOOTH, _ROUGH, _COSTLY = 120, 25, 500
#: An axis is logarithmic if its values span this ratio, and half lie within this share of the largest.
_WIDE, _CROWDED = 30.0, 0.1


def data_curves(judge: Judge, outliers: Outliers | None) -> dict[str, list[Panel]]:
    """The plots "models", "residuals" and "runs", and "agreement" if several factors vary."""
    with np.errstate(all="ignore"):
        return _Panels(judge, outliers).plots()


class _Panels:
    """``shown`` has an entry for each dot: a measurement, or the share of yes among the trials at a point."""

    def __init__(self, judge: Judge, outliers: Outliers | None) -> None:
        self.judge, self.fits, likelihood = judge, judge.estimates, judge.likelihood
        self.problem, self.data, self.family = likelihood.problem, likelihood.data, likelihood.family
        self.space = self.problem.space.per_sample
        self.shown = likelihood if self.family.binary else likelihood.of(self.data, singly=True)
        self.seen = seen = self.shown.observations
        self.settings = self.data.points[seen.point]
        self.values = seen.value if self.family.binary else self.data.values[seen.row, seen.response]
        is_outlier = np.zeros(self.data.values.shape, dtype=bool)
        if outliers:
            is_outlier[outliers.rows, outliers.responses] = True
        self.is_outlier = is_outlier[seen.row, seen.response]
        self.responses = np.unique(seen.response).tolist()[: _PANELS_IN_A_FIGURE * _MOST_FIGURES]
        factors = self.space.factors.values()
        self.planned = np.column_stack(
            [clusters(c, f) for c, f in zip(self.settings.T, factors, strict=True)]
        )
        self.varying = np.flatnonzero(np.ptp(self.planned, axis=0)).tolist()
        self.time = self._time()
        self.axes = {k: self._axis(k) for k in {*self.varying, self._along()}}

    def plots(self) -> dict[str, list[Panel]]:
        panels = self._models()
        figures = [panels[k : k + _PANELS_IN_A_FIGURE] for k in range(0, len(panels), _PANELS_IN_A_FIGURE)]
        plots = {
            f"models {k + 1}" if k else "models": figure for k, figure in enumerate(figures[:_MOST_FIGURES])
        }
        first = self.responses[:_PANELS_IN_A_FIGURE]
        if len(self.varying) > 1:
            plots["agreement"] = [self._agreement(k) for k in first]
        factors = sorted(self.varying or [self._along()], key=lambda k: k != self._along())
        pairs = [(k, along) for along in factors for k in first][:_PANELS_IN_A_FIGURE]
        plots["residuals"] = [
            self._residuals(k, self.settings[:, along], self._labels(along)) for k, along in pairs
        ]
        runs = self.data.run_numbers[self.seen.row]
        plots["runs"] = [self._residuals(k, 1.0 * runs, {"x_label": "run"}) for k in first]
        return plots

    def _time(self) -> int | None:
        times = {getattr(model, "time", None) for model in self.problem.models.values()}
        return next((k for k, name in enumerate(self.space.names) if name in times), None)

    def _along(self) -> int:
        sampling = self.problem.space.sampling
        if sampling and self.space.names.index(sampling.name) in self.varying:
            return self.space.names.index(sampling.name)
        if self.time is not None and (self.time in self.varying or len(self.varying) != 1):
            return self.time
        merits = [
            (k in self.varying, not getattr(factor, "names", ()), len(np.unique(self.planned[:, k])))
            for k, factor in enumerate(self.space.factors.values())
        ]
        return merits.index(max(merits))

    def _axis(self, k: int) -> Axis:
        """A factor's axis, over the span of the data. All its panels share it, and so their scale."""
        factor, values = self.space.factors[self.space.names[k]], np.unique(self.planned[:, k])
        if isinstance(factor, Levels) and factor.names:
            return axis_from(factor, values, len(factor.values), None)
        low, high = self.settings[:, k].min(), self.settings[:, k].max()
        is_stepped = k == self.time and (self.space.switches or len(self._doses(self.settings[0])) > 1)
        log_from = None if is_stepped or low < 0 else _log_from(values)
        if k == self.time and not log_from:
            low = 0.0
        if low == high:
            low, high = min(low, factor.low), max(high, factor.high)
        is_costly = max(fit.evaluator.cost for fit in self.fits.values()) > _COSTLY
        if low == high or (isinstance(factor, Levels) and len(factor.values) <= 2 and k != self.time):
            return Axis(values, True, None)
        return axis_from(Range(low, high), thinned(values, 12), _ROUGH if is_costly else _SMOOTH, log_from)

    def _labels(self, k: int) -> Panel:
        entries = self.axes[k].entries()
        return {"x_label": self.problem.label(self.space.names[k])} | {
            n: v for n, v in entries.items() if n != "x"
        }

    def _doses(self, sample: Array) -> list[tuple[float, float]]:
        best = self.judge.best
        return [] if self.time is None else doses_of(self.problem, best, sample, self.fits[best].values)

    def _means(self, points: Array) -> dict[str, Array]:
        check_deadline()
        return {
            name: fit.evaluator.values(paired(points, fit.theta[None])) for name, fit in self.fits.items()
        }

    def _models(self) -> list[Panel]:
        along = self._along()
        others = [k for k in self.varying if k != along]
        _, which = np.unique(
            np.c_[self.planned[:, others], np.zeros(len(self.values))], axis=0, return_inverse=True
        )
        count, most = (which.max() + 1) * len(self.responses), _PANELS_IN_A_FIGURE * _MOST_FIGURES
        # Panels with one setting each are worth having only while they are few, or follow a run over time.
        is_sparse = self.data.group.max() + 1 < 2 * (which.max() + 1) and along != self.time
        if others and count > (_PANELS_IN_A_FIGURE if is_sparse else most):
            return [panel for k in self.varying[:most] for panel in self._moved(k)]
        panels = []
        for chosen in (which.ravel() == each for each in range(which.max() + 1)):
            centre = np.median(self.settings[chosen], axis=0)
            panels += self._slice(along, centre, chosen, self.values, self._title(centre, others))
        return panels

    def _moved(self, along: int) -> list[Panel]:
        """All measurements along one factor, less what the best model ascribes to the other factors."""
        spans = np.ptp(self.settings, axis=0)
        distances = np.abs(self.settings - np.median(self.settings, axis=0)) / np.where(spans > 0, spans, 1)
        centre, best = self.settings[distances.sum(axis=1).argmin()], self.fits[self.judge.best]
        points = np.tile(centre, (len(self.data.points), 1))
        points[:, along] = self.data.points[:, along]
        there, here = (
            self.shown.own(best.evaluator.values(paired(points, best.theta[None]))),
            self.shown.own(best.means),
        )
        values = self.values * there / here if self.family.logarithmic else self.values + there - here
        title = self._title(centre, [k for k in self.varying if k != along])
        return self._slice(along, centre, np.isfinite(values), values, f"moved to {title}")

    def _title(self, centre: Array, factors: list[int]) -> str:
        point = self.space.point(centre)
        parts = [
            f"{name} = {short(point[name])} {self.problem.unit(name)}".rstrip()
            for name in np.array(self.space.names)[factors]
        ]
        return ", ".join(parts[:3]) + ", …" * (len(parts) > 3)

    def _slice(self, along: int, centre: Array, chosen: Array, values: Array, title: str) -> list[Panel]:
        """For each response, the models along one factor through ``centre``, with the ``chosen`` dots."""
        axis, extras = self.axes[along], {}
        x = axis.settings
        if along == self.time and not axis.log_from:
            doses = [dose for dose in self._doses(centre) if dose[0] <= x[-1]]
            x = np.union1d(x, times_around(doses, self.space.switches, x[-1]))
            extras = {"doses": doses, **input_entries(self.problem, centre)}
        points = np.tile(centre, (len(x), 1))
        points[:, along] = x
        means, panels = self._means(points), []
        for k in self.responses:
            dots = self._dots(chosen & (self.seen.response == k))
            places, side = np.c_[self.settings[dots, along], values[dots]], self.seen.side[dots]
            name = self.problem.responses[k]
            panel = {
                "title": title,
                "y_label": self.problem.label(name) + ", share of trials" * self.family.binary,
                "x": compact(x, 9),
                "y_log_from": self._y_log_from(k),
                "discrete": axis.discrete,
                "joined": not axis.names,
                "limit": self.problem.noise.limit_of(name),
                "lines": [{"label": model, "y": compact(each[:, k])} for model, each in means.items()],
                "data": places[side == 0].tolist(),
                "censored": [
                    (*place, own) for place, own in zip(places.tolist(), side.tolist(), strict=True) if own
                ],
                "outliers": places[self.is_outlier[dots]].tolist(),
            }
            panels += [self._labels(along) | extras | panel] * bool(len(dots))
        return panels

    def _dots(self, chosen: Array) -> Array:
        return np.union1d(
            thinned(np.flatnonzero(chosen), MOST_DOTS), np.flatnonzero(chosen & self.is_outlier)
        )

    def _y_log_from(self, k: int) -> float | None:
        """Where the noise grows with the mean, values that span decades get a logarithmic axis."""
        values = self.values[self.seen.response == k]
        is_relative = self.family.low == 0 and not self.family.closed
        return float(values.min()) / 2 if is_relative and values.max() > _WIDE * values.min() else None

    def _agreement(self, k: int) -> Panel:
        dots = self._dots((self.seen.response == k) & (self.seen.side == 0))
        label, log_from = self.problem.label(self.problem.responses[k]), self._y_log_from(k)
        return {
            "x_label": f"measured {label}",
            "y_label": f"fitted {label}",
            "x": compact(self.values[dots]) or [None],
            "x_log_from": log_from,
            "y_log_from": log_from,
            "discrete": True,
            "joined": False,
            "diagonal": True,
            "lines": [
                {"label": n, "y": compact(self.shown.own(f.means)[dots]) or [None]}
                for n, f in self.fits.items()
            ],
        }

    def _residuals(self, k: int, x: Array, labels: Panel) -> Panel:
        dots, lines = self._dots((self.seen.response == k) & (self.seen.side == 0)), []
        likelihood, best = self.judge.likelihood, self.fits[self.judge.best]
        scale = 1.0 if likelihood.stated else likelihood.best_scale(best.means, best.spreads)
        for name, fit in self.fits.items():
            roots = self.shown.roots(self.shown.own(fit.means), self.shown.own(fit.spreads), scale)[0]
            lines.append({"label": name, "y": compact(-roots[dots], 4) or [None]})
        miss = "log(measured / fit)" if self.family.logarithmic else "(measured - fit)"
        sd = "sd" if likelihood.stated else "estimated sd"
        return labels | {
            "title": self.problem.responses[k],
            "y_label": f"{miss} / {sd}" if self.family.gaussian else "deviance residual",
            "x": compact(x[dots]) or [None],
            "discrete": True,
            "joined": False,
            "lines": lines,
        }


def _log_from(values: Array) -> float | None:
    """The lowest of a factor's distinct values above 0, if an even scale would crowd them."""
    positive = values[values > 0]
    if (
        len(positive) < 3
        or positive[-1] < _WIDE * positive[0]
        or np.median(positive) > _CROWDED * positive[-1]
    ):
        return None
    return float(positive[0])
