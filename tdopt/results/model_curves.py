"""Each reference beside its fitted rivals, along one factor and through the support."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign
from tdopt.criteria.reference import Reference
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import paired
from tdopt.numerics.arrays import Array
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem
from tdopt.problem.space import Range
from tdopt.results.axes import Axis, axis_for, compact, in_line, sample_size

_MICROSECONDS = 15_000
_MOST_PANELS = 12
_MOST_RIVALS = 5
_BAND_ROWS = 40
_TIE = 1e-4


@dataclass(frozen=True, eq=False)
class _Curve:
    label: str
    evaluator: Evaluator
    parameters: Array

    def means(self, points: Array) -> Array:
        return self.evaluator.values(paired(points, self.parameters[None]))


def model_panels(
    criterion: Criterion, fit: FittedDesign, support: Array, weights: Array
) -> list[dict[str, Any]]:
    """A panel for each reference, response and setting of the other factors, the weightiest first."""
    problem = criterion.problem
    references = [each for each in criterion.models if isinstance(each, Reference)][:4]
    casts = [_cast(criterion, fit, reference) for reference in references]
    responses = _telling_responses(casts[0], support, weights, min(4, _MOST_PANELS // len(casts)))
    along, is_time = _abscissa(problem, support)
    groups = _groups(in_line(support, along, criterion.region.width), weights)
    groups = groups[: min(6, _MOST_PANELS // (len(casts) * len(responses)))]
    cost = len(groups) * sum(curve.evaluator.cost for cast in casts for curve in cast)
    size = int(
        min(sample_size(_MICROSECONDS / cost, 45, 15), 100, 400 / (len(casts) * len(groups) * len(responses)))
    )
    name = problem.space.names[along]
    factor = problem.space.factors[name]
    factor = Range(0, factor.high) if is_time and factor.high > 0 else factor

    panels = []
    for reference, cast in zip(references, casts, strict=True):
        for group in groups:
            axis = axis_for(factor, support[group, along], size)
            points = np.tile(support[group[0]], (len(axis.settings), 1))
            points[:, along] = axis.settings
            means = np.array([curve.means(np.r_[points, support[group]]) for curve in cast])
            if not is_time:
                means[:, np.flatnonzero(~criterion.region.contains(points))] = np.nan
            band = _band(reference, points)
            others = (f"{n} = {x:.4g}" for n, x in problem.space.point(points[0]).items() if n != name)
            subject = [f"against {reference.name}"] * (len(references) > 1)
            labels = {"title": ", ".join([*subject, *others]), "x_label": name}
            for k in responses:
                panel = _panel(axis, cast, means[..., k], support[group, along], weights[group])
                if band is not None:
                    panel["band"] = [
                        compact(edge + 0 * means[0, : len(points), k], 4) for edge in band[..., k]
                    ]
                panels.append(labels | {"y_label": problem.responses[k]} | panel)
    return panels


def _panel(axis: Axis, cast: list[_Curve], means: Array, marked: Array, weights: Array) -> dict[str, Any]:
    """``means`` (curve, point) holds the axis's settings and then the ``marked`` ones."""
    lines, at_marks = np.split(means, [len(axis.settings)], axis=1)
    marks = zip(compact(marked), compact(weights), zip(*map(compact, at_marks), strict=True), strict=True)
    return {
        "x": compact(axis.settings),
        "x_log_from": axis.log_from,
        "discrete": axis.discrete,
        "lines": [{"label": curve.label, "y": compact(y)} for curve, y in zip(cast, lines, strict=True)],
        "marks": [{"x": x, "weight": weight, "y": y, "rivals": rivals} for x, weight, (y, *rivals) in marks],
    }


def _cast(criterion: Criterion, fit: FittedDesign, reference: Reference) -> list[_Curve]:
    """The reference at the most central row of its prior, then each rival's best fits to that row."""
    offsets = reference.parameters - reference.shares @ reference.parameters
    spreads = reference.shares @ offsets**2
    central = int((offsets**2 / np.where(spreads > 0, spreads, 1)).sum(axis=1).argmin())
    role = "reference" if reference.prior is None else "centre of its prior"
    cast = [_Curve(f"{reference.name} ({role})", reference.evaluator, reference.parameters[central])]
    for rival, local_fits in zip(criterion.rivals, fit.local_fits, strict=True):
        for index in (index for index, each in rival.references.items() if each is reference):
            own = local_fits.take(
                ((rival.comparison == index) & (rival.prior_row == central))[local_fits.rows]
            )
            ties = own.thetas[own.values <= own.values[0] * (1 + _TIE)][:4]
            for number, theta in enumerate(ties, 1):
                role = "best fit" if len(ties) == 1 else f"best fit {number}"
                cast.append(_Curve(f"{rival.name} ({role})", rival.evaluator, theta))
    return cast[: 1 + _MOST_RIVALS]


def _telling_responses(cast: list[_Curve], support: Array, weights: Array, most: int) -> list[int]:
    """The responses in which the first two curves differ most, for their size."""
    reference, rival = (curve.means(support) for curve in cast[:2])
    gaps = np.nan_to_num(weights @ (reference - rival) ** 2 / (weights @ (reference**2 + rival**2)))
    return sorted(np.argsort(-gaps, kind="stable")[:most].tolist())


def _abscissa(problem: Problem, support: Array) -> tuple[int, bool]:
    """The factor to draw along, and whether it is an ODE's time. Else it is the one that varies most."""
    for model in problem.models.values():
        if isinstance(model, ODEModel):
            return problem.space.names.index(model.time), True
    merits = [
        (isinstance(factor, Range), len(set(column.tolist())), factor.low < factor.high)
        for factor, column in zip(problem.space.factors.values(), support.T, strict=True)
    ]
    return merits.index(max(merits)), False


def _groups(aligned: Array, weights: Array) -> list[Array]:
    """The indices of the support points on each line, the heaviest line first."""
    first = aligned.argmax(axis=1)
    groups = [np.flatnonzero(first == leader) for leader in np.unique(first)]
    return sorted(groups, key=lambda group: -weights[group].sum())


def _band(reference: Reference, points: Array) -> Array | None:
    """The middle 90% of the reference's means over its prior, where that is cheap to find."""
    if len(reference.shares) == 1 or reference.evaluator.cost * len(points) * _BAND_ROWS > 10 * _MICROSECONDS:
        return None
    rows = np.searchsorted(reference.shares.cumsum(), (np.arange(_BAND_ROWS) + 0.5) / _BAND_ROWS)
    means = reference.evaluator.values(paired(points, reference.parameters[rows]))
    ordered = np.sort(means.reshape(_BAND_ROWS, len(points), -1), axis=0)
    return ordered[[_BAND_ROWS // 20, -1 - _BAND_ROWS // 20]]
