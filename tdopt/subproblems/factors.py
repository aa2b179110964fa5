"""A point of the region as Pyomo variables."""

from typing import Any

import numpy as np
from pyomo.core import Binary, ConstraintList, Expression, Var, is_potentially_variable, quicksum, value

from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array


def add_point(block: Any, region: Region, start: Array, hold_levels: bool = False) -> dict[str, Any]:
    """Give ``block`` a point that starts at ``start``, as ``block.factors[name]``, and return its factors.

    A range is a variable on [0, 1]. A level or a candidate is picked by binary variables, unless held.
    Chosen samples are factors like any other, kept in order by the space's constraints.
    """
    names = region.space.names
    picks = [] if hold_levels else _picks(region)
    free = [*region.moving.tolist(), *(axis for axes, _ in picks for axis in axes)]
    unit = ((start - region.low) / region.width).clip(0, 1)
    block.unit = Var([names[k] for k in free], bounds=(0, 1), initialize={names[k]: unit[k] for k in free})
    block.picked = Var(
        [(n, k) for n, (_, options) in enumerate(picks) for k in range(len(options))], within=Binary
    )
    block.region = ConstraintList()
    for number, (axes, options) in enumerate(picks):
        options = (options - region.low[axes]) / region.width[axes]
        picked = [block.picked[number, k] for k in range(len(options))]
        nearest = np.abs(options - unit[axes]).sum(axis=1).argmin()
        for k, variable in enumerate(picked):
            variable.value = int(k == nearest)
        block.region.add(quicksum(picked) == 1)
        for axis, column in zip(axes, options.T.tolist(), strict=True):
            chosen = quicksum(setting * variable for setting, variable in zip(column, picked, strict=True))
            block.region.add(block.unit[names[axis]] == chosen)
    factors = region.space.scope(start)
    factors |= {names[k]: float(region.low[k]) + float(region.width[k]) * block.unit[names[k]] for k in free}
    block.factors = Expression(list(names), initialize=factors)
    _constrain(block, region, factors)
    return factors


def _constrain(block: Any, region: Region, factors: dict[str, Any]) -> None:
    """State the space's constraints, scaled to a size of about 1."""
    for index, constraint in enumerate(region.space.constraints):
        sizes = region.constraint_sizes[region.constraint_of == index].tolist()
        scaled = [excess / size for excess, size in zip(constraint.excesses(factors), sizes, strict=True)]
        for excess in scaled[: len(scaled) // 2] if constraint.is_equality else scaled:
            if is_potentially_variable(excess):
                block.region.add(excess == 0 if constraint.is_equality else excess <= 0)


def read_point(block: Any, region: Region) -> Array | None:
    """The point now in ``block``, put exactly inside the region. None if it cannot be."""
    point = np.array([value(block.factors[name]) for name in region.space.names]).clip(
        region.low, region.high
    )
    for axes, options in _picks(region):
        point[axes] = options[(np.abs(options - point[axes]) / region.width[axes]).sum(axis=1).argmin()]
    points = region.projected(point[None])
    return points[0] if region.contains(points)[0] else None


def _picks(region: Region) -> list[tuple[list[int], Array]]:
    """Groups of factors that are chosen together, each with its options."""
    if region.space.candidates is not None:
        return [(list(range(len(region.low))), region.points)]
    return [([axis], levels[:, None]) for axis, levels in region.levels.items() if len(levels) > 1]
