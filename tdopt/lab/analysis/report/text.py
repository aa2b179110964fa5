"""An analysis as paragraphs and tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tdopt.errors import listing
from tdopt.files.tables.data.usage import TableUse
from tdopt.lab.analysis.verdict import ModelFit, NestedTest
from tdopt.report.document import Block, Table, counted

#: The bounds of each fitted parameter, by model.
Bounds = Mapping[str, Mapping[str, tuple[float, float]]]

#: The heading and the caption of each kind of plot.
_PLOTS = {
    "models": ("Measurements and fits", "The measurements, with each model at its best fit."),
    "agreement": (
        "Fitted against measured",
        "Where a model agrees with a measurement, its dot lies on the line.",
    ),
    "residuals": (
        "Residuals by setting",
        "Each measurement less each model's fit. A wrong model leaves a pattern.",
    ),
    "runs": (
        "Residuals by run",
        "The same in the order of the runs. A slope or a step shows a drift in the laboratory.",
    ),
}
_MOVED = (
    " Each panel varies one factor. The measurements are moved to the setting of the others in its title, "
    "by what the best-fitting model ascribes to those."
)


def headings(plots: Mapping[str, Any]) -> dict[str, str]:
    """The heading of each plot. One that continues another, as "models 2" does, has none."""
    return {kind: _PLOTS[kind][0] if kind in _PLOTS else "" for kind in plots}


def captions(plots: Mapping[str, Any]) -> dict[str, str]:
    """The caption of each plot."""
    texts = {kind: _PLOTS[kind.split()[0]][1] for kind in plots}
    for kind, panels in plots.items():
        texts[kind] += _MOVED * panels[0].get("title", "").startswith("moved to ")
    if any(panel["censored"] for panel in plots.get("models", ())):
        texts["residuals"] += " A censored value has no residual."
    return texts


def analysis_blocks(
    analysis: Any, notes: Sequence[str], units: Mapping[str, str], bounds: Bounds
) -> Iterator[Block]:
    """All that the analysis has to say, but for its warnings."""
    yield analysis.verdict
    yield _tests(analysis.fits)
    if analysis.nested:
        yield "Likelihood-ratio tests, where one model is a special case of another:"
        yield _nested(analysis.nested)
    if any(fit.parameters for fit in analysis.fits):
        yield _parameters(analysis.fits, analysis.level, units, bounds)
    if any(None in ends for fit in analysis.fits for ends in fit.intervals.values()):
        yield "* The parameter's bound: the data allow values up to it, and perhaps beyond."
    replicates = counted(analysis.replicate_degrees_of_freedom, "degree")
    tests = {
        "chi-squared": ["Lack of fit is chi-squared, from the stated noise."],
        "F": [f"Lack of fit is an F ratio, against the replicates' scatter ({replicates} of freedom)."],
    }
    sizes = f"{counted(analysis.runs, 'run')} at {counted(analysis.settings, 'setting')}"
    if analysis.measurements != analysis.runs:
        sizes += f", with {counted(analysis.measurements, 'measurement')}"
    censored = [f"Values beyond a limit ({analysis.censored:,}) enter by the censored likelihood."]
    intervals = ["The intervals are from the profile likelihood."] * any(
        fit.intervals for fit in analysis.fits
    )
    yield " ".join(
        [f"{sizes}.", *censored * bool(analysis.censored), *tests.get(analysis.test, []), *notes, *intervals]
    )
    yield from map(table_use, analysis.tables)


def table_use(table: TableUse) -> str:
    """Which rows and columns of a table were used."""
    source = table.file or "the data"
    source += f", sheet '{table.sheet}'" if table.sheet else ""
    columns = [
        name if headers == (name,) else f"{name} from {listing(headers)}"
        for name, headers in table.columns.items()
    ]
    joint = "; " if any(len(headers) > 1 for headers in table.columns.values()) else ", "
    unused = f" Not used: {listing(table.unused)}." if table.unused else ""
    return f"Read {counted(table.rows, 'row')} of {source}, with the columns {joint.join(columns)}.{unused}"


def _tests(fits: Sequence[ModelFit]) -> Table:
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
        for fit in fits
    ]
    header = ["model", "lack of fit", "df", "p-value", "delta AIC", "AIC weight", "test"]
    if len(fits) == 1:
        return Table([*header[:4], header[6]], [[*row[:4], row[6]] for row in rows], (0, 4))
    return Table(header, rows, (0, 6))


def _nested(tests: Sequence[NestedTest]) -> Table:
    rows = [
        [
            test.smaller,
            test.larger,
            f"{test.statistic:.4g}",
            ", ".join(f"{n:,}" for n in (test.degrees_of_freedom, test.residual_degrees_of_freedom) if n),
            f"{test.p_value:.3g}",
            ("rejected" if test.rejected else "not rejected") + ", roughly" * test.approximate,
        ]
        for test in tests
    ]
    return Table(["model", "within", tests[0].test, "df", "p-value", "test"], rows, (0, 1, 5))


def _parameters(fits: Sequence[ModelFit], level: float, units: Mapping[str, str], bounds: Bounds) -> Table:
    def interval(fit: ModelFit, name: str) -> str:
        ends = fit.intervals.get(name)
        if ends is None:
            return "-"
        digits = 4
        while digits < 12 and None not in ends and len({f"{end:.{digits - 1}g}" for end in ends}) == 1:
            digits += 1
        limits = bounds[fit.model][name]
        return " to ".join(
            f"{b:g}*" if end is None else f"{end:.{digits}g}" for end, b in zip(ends, limits, strict=True)
        )

    rows = [
        [
            fit.model,
            f"{name} ({unit})" if (unit := units.get(name) or units.get(name.partition("[")[0])) else name,
            f"{value:.6g}",
            "on a bound" if name in fit.at_bounds else _optional(fit.standard_errors[name], ".3g"),
            interval(fit, name),
        ]
        for fit in fits
        for name, value in fit.parameters.items()
    ]
    return Table(
        ["model", "parameter", "estimate", "standard error", f"{100 * (1 - level):.10g}% interval"],
        rows,
        (0, 1),
    )


def _optional(number: float | None, spec: str) -> str:
    return "-" if number is None else format(number, spec)
