"""Each reference beside its fitted rivals, along one factor and through the design's points.

Where runs have samples, each run gets a panel of its own, along the sampled factor.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign
from tdopt.criteria.reference import Reference
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.batches import paired
from tdopt.numerics.arrays import Array, thinned
from tdopt.problem.problem import Problem
from tdopt.problem.space import Range
from tdopt.results.curves.axes import (
    Axis,
    axis_from,
    compact,
    in_line,
    log_scales,
    sample_size,
    short,
    slice_through,
    tied,
)
from tdopt.results.curves.time_courses import doses_of, input_entries, times_around

Panel = dict[str, Any]

#: What the curves of one plot may cost.
_MICROSECONDS = 15_000
#: What one figure can show.
_MOST_PANELS, _MOST_SETTINGS, _MOST_REFERENCES, _MOST_RESPONSES, _MOST_RIVALS = 12, 6, 4, 4, 5
_MOST_TIES, _MOST_MARKS = 4, 100
#: The points of a curve: the fewest, enough to look smooth, and the most. All curves share the last number.
_FEWEST, _SMOOTH, _MOST, _SHARED = 15, 45, 100, 400
#: The band of a prior rests on so many of its rows.
_BAND_ROWS = 40
#: Fits whose values differ by less than this share tie.
_TIE = 1e-4
#: Under relative noise, means that differ by this factor are drawn on a logarithmic scale.
_WIDE = 30


@dataclass(frozen=True, eq=False)
class _Curve:
    """A model at some parameters. Its ``evaluator`` takes single samples."""

    label: str
    evaluator: Evaluator
    parameters: Array

    def means(self, samples: Array) -> Array:
        return self.evaluator.values(paired(samples, self.parameters[None]))


@dataclass(frozen=True, eq=False)
class _Line:
    """The ``samples`` of one panel, which differ in one factor only, and the weight of each."""

    samples: Array
    weights: Array


def model_curves(criterion: Criterion, fit: FittedDesign, support: Array, weights: Array) -> dict[str, Any]:
    """The plot "models": a panel for each reference, response and setting of the other factors."""
    heaviest = np.argsort(-weights, kind="stable")[:_MOST_MARKS]
    with np.errstate(all="ignore"):
        return {"models": _Models(criterion, fit, support[heaviest], weights[heaviest]).panels()}


class _Models:
    def __init__(self, criterion: Criterion, fit: FittedDesign, support: Array, weights: Array) -> None:
        self.criterion, self.problem = criterion, criterion.problem
        self.space = self.problem.space.per_sample
        self.references = [m for m in criterion.models if isinstance(m, Reference)][:_MOST_REFERENCES]
        self.casts = [_cast(criterion, fit, reference) for reference in self.references]
        samples = self.problem.space.samples(support)
        self.name = _abscissa(self.problem, samples[:, 0])
        self.along, self.log_from = (
            self.space.names.index(self.name),
            log_scales(self.problem, support)[self.name],
        )
        self.is_time = any(
            getattr(model, "time", None) == self.name for model in self.problem.models.values()
        )
        if self.problem.space.sampling:
            lines = [
                _Line(run, np.full(len(run), weight)) for run, weight in zip(samples, weights, strict=True)
            ]
        else:
            first = in_line(support, self.along, criterion.region.width).argmax(axis=1)
            lines = [_Line(support[first == each], weights[first == each]) for each in np.unique(first)]
            lines.sort(key=lambda line: -line.weights.sum())
        most = min(_MOST_RESPONSES, _MOST_PANELS // len(self.casts))
        self.responses = _telling_responses(self.casts[0], lines, most)
        self.lines = lines[: min(_MOST_SETTINGS, _MOST_PANELS // (len(self.casts) * len(self.responses)))]

    def panels(self) -> list[Panel]:
        """The weightiest settings come first."""
        pairs = zip(self.references, self.casts, strict=True)
        return [panel for pair in pairs for line in self.lines for panel in self._panels(*pair, line)]

    def _panels(self, reference: Reference, cast: list[_Curve], line: _Line) -> list[Panel]:
        """One for each response."""
        settings, shown = line.samples[0], thinned(np.arange(len(line.samples)), _MOST_MARKS)
        fitted = dict(zip(cast[0].evaluator.free, cast[0].parameters.tolist(), strict=True))
        doses = doses_of(self.problem, reference.name, settings, fitted) if self.is_time else []
        axis = self._axis(line, doses)
        if self.problem.space.sampling:
            points = np.tile(settings, (len(axis.settings), 1))
            points[:, self.along] = axis.settings
        else:
            points = slice_through(self.criterion.region, settings, self.along, axis.settings)
        means = np.array([curve.means(np.r_[points, line.samples[shown]]) for curve in cast])
        if not self.is_time and not self.problem.space.sampling:
            means[:, np.flatnonzero(~self.criterion.region.contains(points))] = np.nan
        curves, at_marks = np.split(means, [len(points)], axis=1)
        band, marked = _band(reference, cast[0].evaluator, points), compact(line.samples[shown, self.along])
        shared = {
            "title": self._title(reference, line),
            "x_label": self.problem.label(self.name),
            "discrete": axis.discrete,
            **axis.entries(),
            **({"joined": False} if axis.names else {}),
            **({"sampled": True} if self.problem.space.sampling else {}),
            **({"doses": list(map(list, doses))} if doses else {}),
            **(input_entries(self.problem, settings) if self._shows_inputs else {}),
        }
        panels = []
        for k in self.responses:
            marks = zip(marked, compact(line.weights[shown]), *map(compact, at_marks[..., k]), strict=True)
            panels.append(shared | self._response(k, at_marks[0, :, k]))
            panels[-1]["lines"] = [
                {"label": curve.label, "y": compact(y[:, k])} for curve, y in zip(cast, curves, strict=True)
            ]
            panels[-1]["marks"] = [{"x": x, "weight": w, "y": y, "rivals": rest} for x, w, y, *rest in marks]
            if band is not None:
                panels[-1]["band"] = [compact(edge + 0 * curves[0, :, k], 4) for edge in band[..., k]]
        return panels

    @property
    def _shows_inputs(self) -> bool:
        return self.is_time or self.problem.space.sampling is not None

    def _axis(self, line: _Line, doses: list[tuple[float, float]]) -> Axis:
        factor, curves = (
            self.space.factors[self.name],
            len(self.casts) * len(self.lines) * len(self.responses),
        )
        cost = len(self.lines) * sum(curve.evaluator.cost for cast in self.casts for curve in cast)
        size = int(min(sample_size(_MICROSECONDS / cost, _SMOOTH, _FEWEST), _MOST, _SHARED / curves))
        if not self.is_time or factor.high <= 0:
            return axis_from(factor, line.samples[:, self.along], size, self.log_from)
        # Further times on one trajectory cost next to nothing.
        axis = axis_from(
            Range(0, factor.high), line.samples[:, self.along], max(size, _SMOOTH), self.log_from
        )
        further = times_around(doses, self.space.switches, factor.high)
        return replace(axis, settings=np.union1d(axis.settings, further))

    def _response(self, k: int, at_marks: Array) -> Panel:
        """The vertical axis. It is logarithmic where the noise is relative and the means lie far apart."""
        name, noise = self.problem.responses[k], self.problem.noise
        entries: Panel = {"y_label": self.problem.label(name)}
        if (limit := noise.limit_of(name)) is not None:
            entries["limit"] = limit
        if noise.family in ("lognormal", "gamma") and 0 < _WIDE * at_marks.min() < at_marks.max():
            entries["y_log_from"] = float(at_marks.min()) / 10
        return entries

    def _title(self, reference: Reference, line: _Line) -> str:
        space, problem = self.space, self.problem
        shown = [
            f"{name} = {short(setting)} {problem.unit(name)}".rstrip()
            for name, setting in space.point(line.samples[0]).items()
            if name != self.name and not (self._shows_inputs and space.origins[name] in space.switches)
        ]
        subject = [f"against {reference.name}"] * (len(self.references) > 1)
        if problem.space.sampling:
            shown.append("every run" if line.weights[0] == 1 else f"weight {line.weights[0]:.2g}")
        return "through " * (self.name in tied(space)) + ", ".join([*subject, *shown])


def _cast(criterion: Criterion, fit: FittedDesign, reference: Reference) -> list[_Curve]:
    """The reference at the most central row of its prior, then each rival's best fits to that row."""
    offsets = reference.parameters - reference.shares @ reference.parameters
    spreads = reference.shares @ offsets**2
    central = int((offsets**2 / np.where(spreads > 0, spreads, 1)).sum(axis=1).argmin())
    role = "reference" if reference.prior is None else "centre of its prior"
    cast = [
        _Curve(f"{reference.name} ({role})", of_sample(reference.evaluator), reference.parameters[central])
    ]
    for rival, local_fits in zip(criterion.rivals, fit.local_fits, strict=True):
        for index in (index for index, each in rival.references.items() if each is reference):
            own = local_fits.take(
                ((rival.comparison == index) & (rival.prior_row == central))[local_fits.rows]
            )
            ties = own.thetas[own.values <= own.values[0] * (1 + _TIE)][:_MOST_TIES]
            for number, theta in enumerate(ties, 1):
                role = "best fit" if len(ties) == 1 else f"best fit {number}"
                cast.append(_Curve(f"{rival.name} ({role})", of_sample(rival.evaluator), theta))
    return cast[: 1 + _MOST_RIVALS]


def of_sample(evaluator: Evaluator) -> Evaluator:
    """The evaluator of single samples behind one of whole runs."""
    return getattr(evaluator, "of_sample", evaluator)


def _telling_responses(cast: list[_Curve], lines: list[_Line], most: int) -> list[int]:
    """The responses in which the first two curves differ most, for their size."""
    samples = np.concatenate([line.samples for line in lines])
    weights = np.concatenate([line.weights for line in lines])
    reference, rival = (curve.means(samples) for curve in cast[:2])
    gaps = np.nan_to_num(weights @ (reference - rival) ** 2 / (weights @ (reference**2 + rival**2)))
    return sorted(np.argsort(-gaps, kind="stable")[:most].tolist())


def _abscissa(problem: Problem, samples: Array) -> str:
    """The factor to draw along: the sampled one, an ODE's time, or else the one that varies most."""
    if problem.space.sampling:
        return problem.space.sampling.name
    for model in problem.models.values():
        if (time := getattr(model, "time", None)) in problem.space.names:
            return str(time)
    merits = [
        (isinstance(factor, Range), len(set(column.tolist())), factor.low < factor.high)
        for factor, column in zip(problem.space.factors.values(), samples.T, strict=True)
    ]
    return problem.space.names[merits.index(max(merits))]


def _band(reference: Reference, evaluator: Evaluator, samples: Array) -> Array | None:
    """The middle 90% of the reference's means over its prior, where that is cheap to find."""
    if len(reference.shares) == 1 or evaluator.cost * len(samples) * _BAND_ROWS > 10 * _MICROSECONDS:
        return None
    rows = np.searchsorted(reference.shares.cumsum(), (np.arange(_BAND_ROWS) + 0.5) / _BAND_ROWS)
    means = evaluator.values(paired(samples, reference.parameters[rows]))
    ordered = np.sort(means.reshape(_BAND_ROWS, len(samples), -1), axis=0)
    return ordered[[_BAND_ROWS // 20, -1 - _BAND_ROWS // 20]]
