"""An analysis as paragraphs and tables."""

from collections.abc import Iterator
from typing import Any

from tdopt.report.document import Block, Table, counted


def analysis_blocks(analysis: Any) -> Iterator[Block]:
    """All that the analysis has to say, but for its warnings."""
    yield analysis.verdict
    rows = [
        [
            fit.model,
            _optional(fit.lack_of_fit, ".4g"),
            f"{fit.degrees_of_freedom:,}",
            _optional(fit.p_value, ".3g"),
            _optional(fit.delta_aic, ".2f" if (fit.delta_aic or 0) < 1e6 else ".3g"),
            _optional(fit.aic_weight, ".3f"),
            "rejected" if fit.rejected else "not tested" if fit.p_value is None else "not rejected",
        ]
        for fit in analysis.fits
    ]
    yield Table(["model", "lack of fit", "df", "p-value", "delta AIC", "AIC weight", "test"], rows, (0, 6))
    rows = [
        [
            fit.model,
            name,
            f"{value:.6g}",
            "on a bound" if name in fit.at_bounds else _optional(fit.standard_errors[name], ".3g"),
        ]
        for fit in analysis.fits
        for name, value in fit.parameters.items()
    ]
    if rows:
        yield Table(["model", "parameter", "estimate", "standard error"], rows, (0, 1))
    replicates = counted(analysis.replicate_degrees_of_freedom, "degree")
    tests = {
        "chi-squared": " Lack of fit is chi-squared, from the stated noise.",
        "F": f" Lack of fit is an F ratio, against the replicates' scatter ({replicates} of freedom).",
    }
    yield f"{counted(analysis.runs, 'run')} at {counted(analysis.settings, 'setting')}." + tests.get(
        analysis.test, ""
    )


def _optional(number: float | None, spec: str) -> str:
    return "-" if number is None else format(number, spec)
