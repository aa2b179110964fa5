"""A result in the sections of a page."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from tdopt.methods.axes import compact
from tdopt.methods.result import BestFit, Result
from tdopt.report.lab import Block, Table
from tdopt.report.layout import counted
from tdopt.report.text import verdict

_MOST_TIES = 8


def result_title(result: Result) -> str:
    """What the design is, and for which problem."""
    title = f"{result.criterion}-optimal design" if result.converged else "Best design so far"
    return f"{title}: {result.name}" if result.name else title


def result_sections(result: Result) -> list[tuple[str, list[Block]]]:
    """Headings with what stands under them. The first has the design, the last how it was found."""
    return [
        ("", [_design(result), *verdict(result)]),
        ("Comparisons", list(_comparisons(result))),
        ("Best fits", list(_fits(result))),
        ("How it was found", list(_effort(result))),
    ]


def _design(result: Result) -> Table:
    names = list(result.design.points[0])
    columns = [compact(np.array([point[name] for point in result.design.points]), 6) for name in names]
    rows = [
        [*(f"{x:.15g}" for x in point), f"{weight:.4f}" if weight >= 1e-3 else f"{weight:.2g}"]
        for *point, weight in zip(*columns, result.design.weights, strict=True)
    ]
    return Table([*names, "weight"], rows)


def _comparisons(result: Result) -> Iterator[Block]:
    if len(result.comparisons) > 1:
        rated = any(each.efficiency is not None for each in result.comparisons)
        header = ["reference", "rival", "weight", "value", *["efficiency"] * rated, "separation"]
        rows = [
            [
                each.reference,
                each.rival,
                f"{each.weight:.4g}",
                f"{each.value:.6g}",
                *["" if each.efficiency is None else f"{each.efficiency:.2%}"] * rated,
                each.separation,
            ]
            for each in result.comparisons
        ]
        yield Table(header, rows, (0, 1, len(header) - 1))


def _fits(result: Result) -> Iterator[Block]:
    pairs = defaultdict(list)
    for fit in result.fits:
        if fit.parameters:
            pairs[fit.reference, fit.rival].append(fit)
    rows = []
    for pair, fits in pairs.items():
        size = len({fit.prior_row for fit in fits})
        if size > 1:
            spans = ", ".join(_span(fits, name) for name in fits[0].parameters)
            rows.append([*pair, f"{spans}, over the {size:,} rows of the prior"])
            continue
        for fit in sorted(fits, key=lambda fit: -fit.share)[:_MOST_TIES]:
            values = ", ".join(
                f"{name} = {value:.6g}" + " (at its bound)" * (name in fit.at_bounds)
                for name, value in fit.parameters.items()
            )
            tie = f" (one of {len(fits)} that tie, with a share of {fit.share:.4f})"
            rows.append([*pair, values + tie * (len(fits) > 1)])
    if rows:
        yield Table(["reference", "rival", "the rival's parameters"], rows, (0, 1, 2))


def _span(fits: list[BestFit], name: str) -> str:
    values = [fit.parameters[name] for fit in fits if name in fit.parameters]
    return f"{name} from {min(values):.4g} to {max(values):.4g}"


def _effort(result: Result) -> Iterator[Block]:
    iterations = counted(result.iterations, "iteration")
    yield f"Method {result.method}, profile {result.profile}: {iterations} in {result.seconds:.2f} s."
    if result.solvers:
        rows = [
            [role, use.name, use.version, f"{use.calls:,}", f"{use.seconds:.3f}"]
            for role, use in result.solvers.items()
        ]
        yield Table(["role", "solver", "version", "calls", "seconds"], rows, (0, 1, 2))
    if result.meshes:
        keys = ("scheme", "elements", "points")
        rows = [
            [name, *(str(mesh.get(key, "")) for key in keys), "yes" if mesh.get("checked") else "no"]
            for name, mesh in result.meshes.items()
        ]
        yield Table(["mesh of", *keys, "checked on a finer one"], rows, (0, 1, 4))
    if result.model_calls:
        rows = [
            [name, *(f"{tally.get(key, 0):,}" for key in ("calls", "failures"))]
            for name, tally in result.model_calls.items()
        ]
        yield Table(["black box", "calls", "failures"], rows, (0,))
