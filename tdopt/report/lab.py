"""What ``evaluate``, ``plan`` and ``analyze`` have to say, as paragraphs and tables."""

import math
from collections.abc import Iterator
from typing import Any

from tdopt.problem.checks import describe
from tdopt.report.layout import Block, Table, counted, laid_out, warning_lines

_MOST_ROWS = 60


def outcome_text(outcome: Any) -> str:
    """An evaluation, a plan or an analysis, for a terminal."""
    title, blocks = outcome_blocks(outcome)
    return "\n\n".join([*laid_out([title, *blocks]), warning_lines(outcome.warnings)]).rstrip()


def outcome_blocks(outcome: Any) -> tuple[str, list[Block]]:
    """Its title, and all that follows but the warnings."""
    kind = type(outcome).__name__
    blocks = {"Evaluation": _evaluation, "Plan": _plan, "Analysis": _analysis}[kind](outcome)
    return f"{kind}: {outcome.name}" if outcome.name else kind, list(blocks)


def _evaluation(evaluation: Any) -> Iterator[Block]:
    design, value, efficiency = evaluation.design, evaluation.value, evaluation.efficiency
    rows = [
        [*(f"{x:.7g}" for x in each.point.values()), f"{each.weight:.4f}", f"{each.distance:.4g}"]
        for each in design
    ]
    yield Table([*design[0].point, "weight", "distance"], _cut_short(rows))
    cost = f" It needs {1 / efficiency:,.2f} times as many runs." if 0 < efficiency < 0.995 else ""
    optimum = f"{evaluation.optimum:.7g} at the optimum"
    yield f"Value {value:.7g}, against {optimum}: {efficiency:.2%} efficient.{cost}"
    if efficiency < 0.9999:
        weakest, idlest = evaluation.weakest, min(design, key=lambda each: each.distance)
        distance = f"the distance is {weakest.distance:.4g}" if weakest.distance < math.inf else "a fit fails"
        text = f"Weakest at {describe(weakest.point)}, where {distance}: add runs there."
        if efficiency and len(design) > 1 and idlest.distance < 0.9 * value:
            text += f" The runs at {describe(idlest.point)} tell least."
        yield text
    if len(evaluation.comparisons) > 1:
        rows = [
            [c.reference, c.rival, f"{c.value:.6g}", f"{c.at_optimum:.6g}"] for c in evaluation.comparisons
        ]
        yield Table(["reference", "rival", "value", "at the optimum"], rows, (0, 1))


def _plan(plan: Any) -> Iterator[Block]:
    for name, values in plan.estimates.items():
        yield f"The reference '{name}' as fitted to the data: {describe(values)}."
    rows = [[*(f"{x:.15g}" for x in run.point.values()), f"{run.count:,}"] for run in plan.runs]
    yield Table([*plan.runs[0].point, "runs"], rows)
    size = counted(plan.total, "run")
    if plan.runs_made:
        size += f", and {plan.total + plan.runs_made:,} with those already made"
    summary = f"{size}. Value {plan.value:.7g}: {plan.efficiency:.2%} efficient."
    test = f"lack-of-fit test at {100 * plan.level:g}%"
    if len(plan.comparisons) > 1:
        yield f"{summary} Power {_chance(plan.power)} for the weakest pair, by a {test}."
        rows = [
            [c.reference, c.rival, f"{c.value:.6g}", str(c.degrees_of_freedom), _chance(c.power)]
            for c in plan.comparisons
        ]
        yield Table(["reference", "rival", "value", "df", "power"], rows, (0, 1))
        return
    yield summary
    (only,) = plan.comparisons
    if freedom := only.degrees_of_freedom:
        yield (
            f"Power {_chance(plan.power)}: the chance, if '{only.reference}' is true, that the {test} "
            f"rejects '{only.rival}' ({counted(freedom, 'degree')} of freedom)."
        )


def _analysis(analysis: Any) -> Iterator[Block]:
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


def _chance(power: float) -> str:
    """Three decimals, rounded down, so that a power just short of a target is not shown as meeting it."""
    return f"{math.floor(1000 * min(power + 1e-9, 0.999)) / 1000:.3f}"


def _optional(number: float | None, spec: str) -> str:
    return "-" if number is None else format(number, spec)


def _cut_short(rows: list[list[str]]) -> list[list[str]]:
    return rows if len(rows) <= _MOST_ROWS else [*rows[: _MOST_ROWS - 1], ["..."] * len(rows[0]), rows[-1]]
