"""A plan as paragraphs and tables."""

import math
from collections.abc import Iterator
from typing import Any

from tdopt.checks import describe
from tdopt.report.document import Block, Table, counted
from tdopt.results.layout import Layout, run_columns, run_notes

#: Below this efficiency, a plan that was made for its power says why it is no better.
_PUZZLING = 0.9


def plan_blocks(plan: Any, layout: Layout, is_for_power: bool) -> Iterator[Block]:
    """All that the plan has to say, but for its warnings."""
    for name, values in plan.estimates.items():
        yield f"The reference '{name}' as fitted to the data: {describe(values)}."
    yield from _runs(plan, layout)
    yield from _power(plan, f"{_size(plan, layout)}. {_worth(plan, is_for_power)}")
    if plan.simulation:
        yield from _simulation(plan.simulation)


def _runs(plan: Any, layout: Layout) -> Iterator[Block]:
    # The settings are shown in full, since they are to be set as they stand.
    points = [
        {n: x if isinstance(x, str) else f"{x:.15g}" for n, x in run.point.items()} for run in plan.runs
    ]
    columns = list(run_columns(points, layout).items())
    if plan.cost is not None:
        columns.append(
            (layout.label("cost").replace("cost", "cost of a run", 1), [money(run.cost) for run in plan.runs])
        )
    header, cells = zip(*columns, ("runs", [f"{run.count:,}" for run in plan.runs]), strict=True)
    yield Table(header, list(zip(*cells, strict=True)))
    if notes := run_notes(layout):
        yield " ".join(notes)


def _size(plan: Any, layout: Layout) -> str:
    size = counted(plan.total, "run")
    if layout.sampled:
        size += f" of {counted(len(layout.fixed_samples or layout.sample_columns), 'sample')}"
    if plan.cost is not None:
        size += f" at a cost of {money(plan.cost)} {layout.unit('cost')}".rstrip()
    if plan.runs_made:
        size += f", and {plan.total + plan.runs_made:,} with those already made"
    return size


def _worth(plan: Any, is_for_power: bool) -> str:
    per_cost = "" if plan.cost is None else " per unit of cost"
    why = " by the criterion, as it is made for power" * (is_for_power and plan.efficiency < _PUZZLING)
    measure = f"efficient{why}" if plan.status == "converged" else "of the search's upper bound"
    return f"Value {plan.value:.7g}{per_cost}: {plan.efficiency:.2%} {measure}."


def _power(plan: Any, summary: str) -> Iterator[Block]:
    test = f"lack-of-fit test at {100 * plan.level:g}%"
    if len(plan.comparisons) > 1:
        yield f"{summary} Power {power_text(plan.power)} for the weakest pair, by a {test}."
        rows = [
            [c.reference, c.rival, f"{c.value:.6g}", str(c.degrees_of_freedom), power_text(c.power)]
            for c in plan.comparisons
        ]
        yield Table(["reference", "rival", "value", "df", "power"], rows, (0, 1))
        return
    yield summary
    (only,) = plan.comparisons
    if freedom := only.degrees_of_freedom:
        yield (
            f"Power {power_text(plan.power)}: the chance, if '{only.reference}' is true, that the {test} "
            f"rejects '{only.rival}' ({counted(freedom, 'degree')} of freedom)."
        )


def _simulation(simulation: Any) -> Iterator[Block]:
    experiments = min(each.experiments for each in simulation)
    # Twice the standard error of a share of one half, which is the least certain one.
    yield (
        f"The verdict of 'analyze' in {counted(experiments, 'simulated experiment')} under each model "
        f"(to about ±{1 / math.sqrt(experiments):.2f}):"
    )
    rows = [
        [
            each.model + (f", at its best fit to {each.fitted_to}" if each.fitted_to else ""),
            *(f"{share:.2f}" for share in (each.right, each.wrong, each.undecided)),
        ]
        for each in simulation
    ]
    yield Table(["if the truth is", "right", "wrong", "none"], rows, (0,))


def money(amount: float) -> str:
    """An amount to six digits, or a large one in full."""
    return f"{amount:,.0f}" if 1e5 <= amount < 1e15 else f"{amount:,.6g}"


def power_text(power: float) -> str:
    """Three decimals, rounded down, so that a power just short of a target is not shown as meeting it."""
    return f"{math.floor(1000 * min(power + 1e-9, 0.999)) / 1000:.3f}"
