"""The panels that show measurements beside the fitted models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopt.evaluators.batches import paired
from tdopt.lab.analysis.estimation import Estimates
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import thinned
from tdopt.problem.space import Range
from tdopt.results.axes import axis_for, compact

Panel = dict[str, Any]

_MOST_POINTS = 400
_MOST_RESPONSES = 6


def data_curves(likelihood: Likelihood, estimates: Mapping[str, Estimates]) -> dict[str, list[Panel]]:
    """The plot "residuals", and "models" too where the data vary one factor only."""
    varying = np.flatnonzero(np.ptp(likelihood.data.points, axis=0)).tolist()
    responses = range(min(len(likelihood.problem.responses), _MOST_RESPONSES))
    curves = {}
    if len(varying) == 1:
        curves["models"] = _models(likelihood, estimates, varying[0], responses)
    return curves | {"residuals": [_residuals(likelihood, estimates, varying, k) for k in responses]}


def _models(
    likelihood: Likelihood, estimates: Mapping[str, Estimates], along: int, responses: range
) -> list[Panel]:
    problem, data = likelihood.problem, likelihood.data
    name, settings = problem.space.names[along], data.points[:, along]
    factor = problem.space.factors[name]
    if isinstance(factor, Range):
        factor = Range(min(factor.low, settings.min()), max(factor.high, settings.max()))
    costly = max(fit.evaluator.cost for fit in estimates.values()) > 500
    axis = axis_for(factor, thinned(settings, 12), 20 if costly else 100)
    points = np.tile(data.points[0], (len(axis.settings), 1))
    points[:, along] = axis.settings
    means = {model: fit.evaluator.values(paired(points, fit.theta[None])) for model, fit in estimates.items()}
    shown = thinned(np.argsort(data.setting, kind="stable"), _MOST_POINTS)
    return [
        {
            "x_label": name,
            "y_label": problem.responses[k],
            "x": compact(axis.settings),
            "x_log_from": axis.log_from,
            "lines": [{"label": model, "y": compact(each[:, k])} for model, each in means.items()],
            "data": list(
                zip(compact(settings[data.setting[shown]]), compact(data.values[shown, k]), strict=True)
            ),
        }
        for k in responses
    ]


def _residuals(
    likelihood: Likelihood, estimates: Mapping[str, Estimates], varying: list[int], k: int
) -> Panel:
    problem, data = likelihood.problem, likelihood.data
    shown = thinned(np.arange(len(data.points)), _MOST_POINTS)
    lines = []
    for model, fit in estimates.items():
        roots = np.where(likelihood.measured, -likelihood.residuals(fit.means, fit.spreads)[0], np.nan)
        lines.append({"label": model, "y": compact(roots[shown, k], 4)})
    single = len(varying) == 1
    return {
        "title": problem.responses[k],
        "x_label": problem.space.names[varying[0]] if single else "setting, in rising order",
        "y_label": "mean residual / its sd" if likelihood.stated else "mean residual × √runs",
        "x": compact(data.points[shown, varying[0]] if single else shown + 1.0),
        "discrete": True,
        "joined": False,
        "lines": lines,
    }
