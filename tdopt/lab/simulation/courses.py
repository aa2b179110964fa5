"""The plot of a simulation: each response along the main factor, for some settings of the others."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tdopt.checks import describe
from tdopt.lab.simulation.points import is_wide, main_factor, settings_along
from tdopt.lab.simulation.predictions import Predictor
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.factors import Factor, Levels, Range
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem
from tdopt.results.axes import compact

KIND = "predictions"
_SMOOTH = 201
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
        """One model's settings share a panel. Several models, or measurements, get one for each setting."""
        responses = self._problem.responses[:_MOST_PANELS]
        others = np.delete(self._rows, self._along, axis=1)
        settings, which = np.unique(others, axis=0, return_inverse=True)
        shared = len(self._models) == 1 and self._measured is None
        most = _MOST_LINES if shared else _MOST_PANELS // len(responses)
        shown = thinned(np.arange(len(settings)), most).tolist()
        labels = [self._label(settings[index], np.ptp(settings, axis=0) > 0) for index in shown]
        left_out = f"{len(shown)} of {len(settings):,} settings" if len(shown) < len(settings) else ""

        factor = self._axis()
        x = thinned(settings_along(factor, _SMOOTH), _SMOOTH)
        points = np.insert(np.repeat(settings[shown], len(x), axis=0), self._along, np.tile(x, len(shown)), 1)
        means = {
            name: Predictor(self._problem, name).means(points)[0].reshape(len(shown), len(x), -1)
            for name in self._models
        }
        panels = []
        for k, response in enumerate(responses):
            axes = self._axes(factor, x) | {"y_label": self._problem.label(response)}
            if shared:
                [(name, courses)] = means.items()
                lines = [
                    {"label": label, "y": compact(y[:, k])} for label, y in zip(labels, courses, strict=True)
                ]
                panels.append(axes | {"title": ", ".join(filter(None, [name, left_out])), "lines": lines})
                continue
            for place, index in enumerate(shown):
                lines = [
                    {"label": name, "y": compact(courses[place, :, k])} for name, courses in means.items()
                ]
                title = labels[place] + (f" ({left_out})" if left_out and not panels else "")
                dots = self._dots(np.flatnonzero(which.ravel() == index), k)
                panels.append(axes | {"title": title, "lines": lines, "data": dots})
        return panels

    def _axis(self) -> Factor:
        """The main factor, stretched to reach the samples. A time runs on from 0, between its levels too."""
        factor, reached = self._space.factors[self._main], self._rows[:, self._along]
        models = self._problem.models.values()
        is_time = any(isinstance(model, ODEModel) and model.time == self._main for model in models)
        low, high = min(factor.low, reached.min()), max(factor.high, reached.max())
        if is_time and high > 0:
            return Range(low if is_wide(factor) else 0.0, high)
        if isinstance(factor, Levels):
            return factor if factor.names else Levels(np.union1d(factor.values, reached).tolist())
        return Range(low, high)

    def _axes(self, factor: Factor, x: Array) -> dict[str, Any]:
        label = self._problem.label(self._main)
        names = factor.names if isinstance(factor, Levels) else ()
        if names:
            label += ": " + ", ".join(f"{place} is {name}" for place, name in enumerate(names))
        return {
            "x": compact(x),
            "x_label": label,
            "x_log_from": factor.low if is_wide(factor) else None,
            "discrete": isinstance(factor, Levels),
            "joined": not names,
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
