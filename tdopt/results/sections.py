"""A result as paragraphs and tables, which the terminal and the page both show."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

from tdopt.report.document import Block, Document, Table, counted
from tdopt.results.claims import verdict
from tdopt.results.findings import BestFit, Findings, Step
from tdopt.results.layout import Layout, design_blocks

_SEPARATIONS = {"good": "well", "poor": "poorly", "none": "not at all"}
#: A table of tied fits shows so many, and the plot of convergence so many iterations.
_MOST_TIES, _MOST_STEPS = 8, 5_000
#: Fewer iterations than this are drawn as separate marks.
_FEW_STEPS = 60
_PLOTS = ("models", "derivative", "power", "convergence")


def result_title(result: Findings) -> str:
    """What the design is, and for which problem."""
    title = f"{result.criterion}-optimal design" if result.converged else "Best design so far"
    return f"{title}: {result.name}" if result.name else title


def result_document(result: Findings) -> Document:
    """The result as a page."""
    curves = {**result.curves, "convergence": result.history and [_convergence(result.history)]}
    return Document(
        result_title(result),
        [*result_design(result), *verdict(result)],
        result.warnings,
        {kind: curves[kind] for kind in _PLOTS if curves.get(kind, ()) != ()},
        sections=[
            ("Comparisons", comparison_blocks(result)),
            ("Best fits", [block for group in fit_blocks(result) for block in group]),
        ],
        closing=[("How it was found", list(_effort(result)))],
    )


def result_design(result: Findings) -> list[Block]:
    """The runs with their weights."""
    return design_blocks(result.design, _layout(result))


def _layout(result: Findings) -> Layout:
    return result.layout or Layout()


def comparison_blocks(result: Findings) -> list[Block]:
    """Each pair's value, if there are several."""
    if len(result.comparisons) < 2:
        return []
    rated = any(each.efficiency is not None for each in result.comparisons)
    rows = [
        [
            each.reference,
            each.rival,
            f"{each.weight:.4g}",
            f"{each.value:.6g}",
            *(["" if each.efficiency is None else f"{each.efficiency:.2%}"] if rated else []),
            _SEPARATIONS[each.separation],
        ]
        for each in result.comparisons
    ]
    header = ["reference", "rival", "weight", "value", *(["efficiency"] if rated else []), "separated"]
    return [Table(header, rows, (0, 1, len(header) - 1))]


def fit_blocks(result: Findings) -> list[list[Block]]:
    """The fits in groups: a sentence for each single fit, then a table for each mixture and each prior."""
    layout, singles = _layout(result), list[Block]()
    groups, better = [singles], _by_pair(result.best_fits)
    for pair, mixed in _by_pair(result.fits).items():
        if len({fit.prior_row for fit in mixed}) > 1:
            replaced = {fit.prior_row for fit in better.get(pair, ())}
            best = [*better.get(pair, ()), *(fit for fit in mixed if fit.prior_row not in replaced)]
            groups.append(_over_prior(pair, best, layout))
        elif pair in better:
            singles.append(f"Best fit of {pair}: {_parameters(better[pair][0], layout)}")
            which = f"this mixture of {len(mixed)} fits" if len(mixed) > 1 else "this fit"
            groups.append(_mixture(f"The upper bound comes from {which} of {pair}.", mixed, layout))
        elif len(mixed) > 1:
            groups.append(_mixture(f"{len(mixed)} fits of {pair} tie for best.", mixed, layout))
        else:
            singles.append(f"Best fit of {pair}: {_parameters(mixed[0], layout)}")
    return groups


def _by_pair(fits: Sequence[BestFit]) -> dict[str, list[BestFit]]:
    """The fits that have parameters, by "'rival' to 'reference'"."""
    pairs = defaultdict(list)
    for fit in fits:
        if fit.parameters:
            pairs[f"'{fit.rival}' to '{fit.reference}'"].append(fit)
    return dict(pairs)


def _parameters(fit: BestFit, layout: Layout) -> str:
    return ", ".join(f"{name} = {_parameter(fit, name, layout.unit(name))}" for name in fit.parameters)


def _parameter(fit: BestFit, name: str, unit: str = "") -> str:
    value = f"{fit.parameters.get(name, math.nan):.6g} {unit}".strip()
    return value + (" (at its bound)" if name in fit.at_bounds else "")


def _mixture(heading: str, group: list[BestFit], layout: Layout) -> list[Block]:
    names = list(group[0].parameters)
    shown = sorted(group, key=lambda fit: -fit.share)[:_MOST_TIES]
    rows = [[*(_parameter(fit, name) for name in names), f"{fit.share:#.4g}"] for fit in shown]
    rest = f" The {_MOST_TIES} with the largest shares:" if len(group) > _MOST_TIES else ""
    return [heading + rest, Table([*map(layout.label, names), "share"], rows)]


def _over_prior(pair: str, group: list[BestFit], layout: Layout) -> list[Block]:
    rows = []
    for name in group[0].parameters:
        values = [fit.parameters.get(name, math.nan) for fit in group]
        held = len({fit.prior_row for fit in group if name in fit.at_bounds})
        spread = (f"{each:.6g}" for each in (min(values), median(values), max(values)))
        rows.append([layout.label(name), *spread, f"{held:,}"])
    size = len({fit.prior_row for fit in group})
    return [
        f"Best fits of {pair}, over the {size:,} rows of the prior:",
        Table(["parameter", "lowest", "median", "highest", "rows at a bound"], rows, (0,)),
    ]


def _effort(result: Findings) -> Iterator[Block]:
    iterations = counted(result.iterations, "iteration")
    yield f"Method {result.method}, profile {result.profile}: {iterations} in {result.seconds:.2f} s."
    if result.solvers:
        rows = [
            [
                role,
                use.name,
                use.version,
                f"{use.calls:,}",
                *map(_seconds, (use.seconds, use.building_seconds, use.solving_seconds)),
            ]
            for role, use in result.solvers.items()
        ]
        yield Table(["role", "solver", "version", "calls", "seconds", "building", "solving"], rows, (0, 1, 2))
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


def _seconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.3f}"


def _convergence(history: Sequence[Step]) -> dict[str, Any]:
    steps = history[:: 1 + len(history) // _MOST_STEPS]
    gaps = [1 - s.value / s.upper_bound if 0 < s.upper_bound < math.inf else None for s in steps]
    return {
        "x_label": "iteration",
        "y_label": "relative gap to the upper bound",
        "x": [step.iteration for step in steps],
        "discrete": len(steps) < _FEW_STEPS,
        "lines": [{"y": [None if gap is None else min(max(gap, 1e-16), 1) for gap in gaps]}],
    }
