"""The plot of a simulation: each response along the main factor, for some settings of the others."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tdopt.checks import describe
from tdopt.evaluators.region import Region
from tdopt.lab.simulation.points import main_factor
from tdopt.lab.simulation.predictions import Predictor
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.factors import Range
from tdopt.problem.models.black_box import BlackBox
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem
from tdopt.results.curves.axes import Axis, axis_for, axis_from, compact

KIND = "predictions"
#: The settings along a line: enough for the peak after a dose, or few where each is a call to a black box.
_SMOOTH, _ROUGH = 600, 40
#: A point may exceed a constraint by this share of its size, which is rounding.
_SLACK = 1e-9
#: As many lines as there are colours, and as many panels as stay legible.
_MOST_LINES, _MOST_PANELS = 8, 12
_MOST_DOTS = 5_000


class Courses(Mapping[str, Any]):
    """A document's plots, computed only when they are drawn, since a model may be costly.

    ``rows`` are the simulated samples. ``measured`` holds their noisy values, if there are any.
    """

    def __init__(self, problem: Problem, models: list[str], rows: Array, measured: Array | None) -> None:
        self._problem, self._models, self._rows, self._measured = problem, models, rows, measured
        self._space = problem.space.per_sample
        self._main = main_factor(problem)
        self._along = self._space.names.index(self._main)

    def __iter__(self) -> Iterator[str]:
        return iter([KIND])

    def __len__(self) -> int:
        return 1

    def __getitem__(self, kind: str) -> list[dict[str, Any]]:
        if kind != KIND:
            raise KeyError(kind)
        return self._panels

    @cached_property
    def _panels(self) -> list[dict[str, Any]]:
        is_tied = any(each.is_equality and self._main in each.names for each in self._space.constraints)
        panels = self._single_points() if is_tied else self._courses()
        if len(self._problem.responses) > _MOST_PANELS:
            panels[0]["title"] += f" ({_MOST_PANELS} of {len(self._problem.responses)} responses)"
        return panels

    def _courses(self) -> list[dict[str, Any]]:
        """One model's settings share a panel. Several models, or measurements, get one for each setting."""
        responses = self._problem.responses[:_MOST_PANELS]
        settings, which = np.unique(np.delete(self._rows, self._along, axis=1), axis=0, return_inverse=True)
        shared = len(self._models) == 1 and self._measured is None
        most = _MOST_LINES if shared else _MOST_PANELS // len(responses)
        shown = thinned(np.arange(len(settings)), most).tolist()
        labels = [self._label(settings[index], np.ptp(settings, axis=0) > 0) for index in shown]
        axis = self._axis()
        means = self._means(settings[shown], axis.settings)
        panels: list[dict[str, Any]] = []
        for k, response in enumerate(responses):
            frame = self._frame(axis, response)
            if shared:
                lines = _lines(labels, means[0, ..., k])
                panels.append(frame | {"title": self._models[0], "lines": lines})
                continue
            for place, index in enumerate(shown):
                lines = _lines(self._models, means[:, place, :, k])
                dots = self._dots(np.flatnonzero(which.ravel() == index), k)
                panels.append(frame | {"title": labels[place], "lines": lines, "data": dots})
        if len(shown) < len(settings):
            panels[0]["title"] += f" ({len(shown)} of {len(settings):,} settings)"
        return panels

    def _single_points(self) -> list[dict[str, Any]]:
        """Under an equality the main factor cannot change alone, so each sample is drawn by itself."""
        shown = thinned(np.arange(len(self._rows)), _MOST_DOTS)
        means = np.array(
            [Predictor(self._problem, name).means(self._rows[shown])[0] for name in self._models]
        )
        axis = replace(self._axis(), settings=self._rows[shown, self._along], discrete=True)
        return [
            self._frame(axis, response)
            | {
                "title": "",
                "joined": False,
                "lines": _lines(self._models, means[..., k]),
                "data": self._dots(shown, k),
            }
            for k, response in enumerate(self._problem.responses[:_MOST_PANELS])
        ]

    def _means(self, settings: Array, x: Array) -> Array:
        """The means (model, setting, x, response). Forbidden settings are NaN, but no times are."""
        points = np.insert(
            np.repeat(settings, len(x), axis=0), self._along, np.tile(x, len(settings)), axis=1
        )
        means = np.array([Predictor(self._problem, name).means(points)[0] for name in self._models])
        if self._space.constraints and not self._is_time:
            means[:, (Region(self._space).excesses(points)[0] > _SLACK).any(axis=1)] = np.nan
        return means.reshape(len(self._models), len(settings), len(x), -1)

    @property
    def _is_time(self) -> bool:
        models = self._problem.models.values()
        return any(isinstance(model, ODEModel) and model.time == self._main for model in models)

    def _axis(self) -> Axis:
        """The main factor, stretched to reach the samples. A time runs on from 0, between its levels too."""
        factor, reached = self._space.factors[self._main], self._rows[:, self._along]
        low, high = min(factor.low, reached.min()), max(factor.high, reached.max())
        if self._is_time and high > 0:
            factor = Range(0.0, high)
        elif isinstance(factor, Range):
            factor = Range(low, high)
        models = [self._problem.models[name] for name in self._models]
        size = _ROUGH if any(isinstance(model, BlackBox) for model in models) else _SMOOTH
        # A logarithmic time would crowd the later doses.
        is_dosed = any(isinstance(model, ODEModel) and model.dose_count > 1 for model in models)
        return axis_from(factor, reached, size, None) if is_dosed else axis_for(factor, reached, size)

    def _frame(self, axis: Axis, response: str) -> dict[str, Any]:
        return axis.entries() | {
            "x_label": self._problem.label(self._main),
            "y_label": self._problem.label(response),
            "discrete": axis.discrete,
            "joined": not axis.names,
            "limit": self._problem.noise.limit_of(response),
        }

    def _label(self, setting: Array, varies: Array) -> str:
        """The other factors at one setting: those that vary, if any do."""
        point = self._space.point(np.insert(setting, self._along, 0.0))
        del point[self._main]
        return describe(
            {n: x for (n, x), own in zip(point.items(), varies, strict=True) if own or not varies.any()}
        )

    def _dots(self, samples: Array, response: int) -> list[Any]:
        if self._measured is None:
            return []
        samples = thinned(samples, _MOST_DOTS)
        x, y = self._rows[samples, self._along], self._measured[samples, response]
        return list(zip(compact(x), compact(y), strict=True))


def _lines(labels: list[str], courses: Array) -> list[dict[str, Any]]:
    return [{"label": label, "y": compact(y)} for label, y in zip(labels, courses, strict=True)]
