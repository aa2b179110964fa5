"""The design that ``evaluate`` is given, in any of its forms, as checked arrays."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopt.checks import describe
from tdopt.errors import InputError
from tdopt.evaluators.region import Region
from tdopt.files.tables.columns import read_design_with_warnings
from tdopt.lab.planning.result import Plan
from tdopt.numerics.arrays import Array
from tdopt.problem.design import Design
from tdopt.problem.problem import Problem
from tdopt.problem.settings import settings_table
from tdopt.results.result import Result

#: A constraint may be exceeded by this share of its size, so that a boundary may be typed with six digits.
_SLACK = 1e-5


class GivenDesign:
    """The distinct ``points`` with their ``weights``, the ``files`` read, and ``warnings`` about them."""

    def __init__(self, problem: Problem, source: Any) -> None:
        self.files = (os.fspath(source),) if isinstance(source, str | os.PathLike) else ()
        if self.files or _is_sheet(problem, source):
            design, self.warnings = read_design_with_warnings(source, problem)
        else:
            design, self.warnings = _in_memory(problem, source), []
        rows, shares = design.arrays(problem.space)
        self.points, which = np.unique(rows[shares > 0] + 0.0, axis=0, return_inverse=True)
        self.weights = np.bincount(which.ravel(), shares[shares > 0])
        _check_constraints(problem, self.points, *self.files)


def _is_sheet(problem: Problem, design: Any) -> bool:
    """Whether a table in memory has a row for each sample rather than for each run."""
    first = design[0] if isinstance(design, list | tuple) and design else design
    return (
        problem.space.sampling is not None and hasattr(first, "keys") and problem.space.sampling.name in first
    )


def _in_memory(problem: Problem, design: Any) -> Design:
    design = design.design if isinstance(design, Result | Plan) else design
    if isinstance(design, Design):
        return design
    beside = {"run", *problem.responses} - {*problem.space.names, "weight", "count"}
    if hasattr(design, "keys"):
        design = _without(design, beside)
    elif isinstance(design, list | tuple) and all(isinstance(row, Mapping) for row in design):
        design = [_without(row, beside) for row in design]
    columns = settings_table(design, "the design")
    is_weighted = "weight" in columns and "weight" not in problem.space.factors
    shares = [columns.pop(n) for n in ("weight", "count") if n in columns and n not in problem.space.factors]
    if len(shares) > 1:
        raise InputError("the design has both 'weight' and 'count'. Keep one of them.")
    design = Design(columns, *shares)
    if problem.cost is None or is_weighted:
        return design
    rows, counts = design.arrays(problem.space)
    return Design(columns, counts * [float(problem.cost(problem.space.scope(row))) for row in rows])


def _without(entries: Any, names: set[str]) -> dict[str, Any]:
    return {name: entries[name] for name in entries if name not in names}


def _check_constraints(problem: Problem, points: Array, place: str | None = None) -> None:
    if problem.space.constraints:
        for point in points[~(Region(problem.space).excesses(points)[0] <= _SLACK).all(axis=1)]:
            texts = "; ".join(constraint.text for constraint in problem.space.constraints)
            where = describe(problem.space.point(point))
            raise InputError(f"the design's point {where} breaks the constraints {texts}.", place=place)
