"""A plan as paragraphs and tables."""

import math
from collections.abc import Iterator
from typing import Any

from tdopt.checks import describe
from tdopt.report.document import Block, Table, counted


def plan_blocks(plan: Any) -> Iterator[Block]:
    """All that the plan has to say, but for its warnings."""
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


def _chance(power: float) -> str:
    """Three decimals, rounded down, so that a power just short of a target is not shown as meeting it."""
    return f"{math.floor(1000 * min(power + 1e-9, 0.999)) / 1000:.3f}"
