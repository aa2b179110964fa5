"""What the plots are drawn from: sampled once, so that a saved result needs no model.

Each kind of plot is a list of panels, whose form ``report.panels`` describes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.criteria.power import LEVEL, LackOfFit, lack_of_fit_tests, noise_is_stated
from tdopt.problem.problem import Problem
from tdopt.results.curves.axes import compact
from tdopt.results.curves.derivative import derivative_curves
from tdopt.results.curves.models import model_curves

Panel = dict[str, Any]

#: The plot of the power has so many sizes, comparisons and rows of a prior at most.
_SIZES, _MOST_COMPARISONS, _MOST_ROWS = 40, 8, 200
#: Its axis is logarithmic if the comparisons need sizes this far apart, and ends where they are that far.
_WIDE, _TOO_WIDE = 10, 1e4


def sample_curves(criterion: Criterion, fit: FittedDesign, mixture: Mixture) -> dict[str, list[Panel]]:
    """The panels of the plots "models", "derivative" and "power", ready for JSON."""
    least = float(criterion.residuals.costs(fit.points).sum())
    return {
        **design_curves(criterion, fit, mixture),
        "power": power_panels(criterion.problem, lack_of_fit_tests(criterion, fit), least),
    }


def design_curves(criterion: Criterion, fit: FittedDesign, mixture: Mixture) -> dict[str, list[Panel]]:
    """The panels of the plots "models" and "derivative"."""
    support, weights = fit.points[fit.weights > 0], fit.weights[fit.weights > 0]
    return {
        **model_curves(criterion, fit, support, weights),
        **derivative_curves(criterion, mixture, fit.value, support, weights),
    }


def power_panels(
    problem: Problem,
    tests: Sequence[LackOfFit],
    least: float,
    level: float = LEVEL,
    size: float | None = None,
) -> list[Panel]:
    """Power against the runs or the budget in the design's proportions, from the ``least`` that it takes.

    A plan's own ``size`` is marked.
    """
    coarse = [_coarse(test) for test in tests]
    # At this noncentrality the power is about 0.99.
    typical = [
        (18 + 5 * math.sqrt(test.usual_freedom)) / float(np.median(test.noncentrality))
        for test in coarse
        if test.usual_freedom and np.median(test.noncentrality) > 1e-250
    ]
    some = 3 * least if problem.cost else least + 8
    most = max(1.25 * (size or 0), some, *(each for each in typical if each < _TOO_WIDE * min(typical)))
    is_wide = bool(typical) and most > _WIDE * max(min(typical), some)
    sizes = (np.geomspace if is_wide else np.linspace)(min(least, size or least), most, _SIZES)
    sizes = sizes if problem.cost else np.unique(sizes.round())
    by_strength = sorted(range(len(tests)), key=lambda k: float(np.median(coarse[k].noncentrality)))
    weakest = sorted(by_strength[:_MOST_COMPARISONS])
    lines = [
        {
            "label": f"{problem.comparisons[k].rival} rejected if {problem.comparisons[k].reference} is true",
            "y": compact(coarse[k].powers(sizes, level), 4),
        }
        for k in weakest
    ]
    assumed = "" if noise_is_stated(problem.noise) else ", if the noise sd is 1 (none is stated)"
    panel = {
        "title": f"Lack-of-fit test at {100 * level:g}%{assumed}",
        "x_label": problem.label("cost").replace("cost", "budget", 1) if problem.cost else "number of runs",
        "y_label": "power",
        "x": compact(sizes, 6),
        "x_log_from": float(sizes[0]) if is_wide else None,
        "lines": lines,
        "marks": [{"x": size, "y": tests[k].power(size, level)} for k in weakest] if size else [],
    }
    return [panel]


def _coarse(test: LackOfFit) -> LackOfFit:
    """The test on evenly spaced quantiles of its prior, or itself if the prior is small."""
    if len(test.shares) <= _MOST_ROWS // 10:
        return test
    order, steps = np.argsort(test.noncentrality), (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
    quantiles = order[np.searchsorted(test.shares[order].cumsum(), steps)]
    return LackOfFit(
        np.full(_MOST_ROWS, 1 / _MOST_ROWS), test.freedom[quantiles], test.noncentrality[quantiles]
    )
