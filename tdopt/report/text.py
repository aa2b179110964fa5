"""A result in plain words and tables."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median

from tdopt.methods.result import BestFit, Result
from tdopt.report.layout import counted, paragraph, table

_ENDINGS = {
    "converged": "Converged",
    "iteration_limit": "Not converged: stopped at the iteration limit",
    "time_limit": "Not converged: stopped at the time limit",
    "stalled": "Not converged: stalled",
    "interrupted": "Not converged: interrupted",
}
_SEPARATIONS = {"good": "well", "poor": "poorly", "none": "not at all"}
_MOST_TIES = 8


def result_text(result: Result) -> str:
    """Everything that a result has to say, for a terminal."""
    title = f"{result.criterion}-optimal design" if result.converged else "Best design so far"
    sections = [
        paragraph(f"{title}: {result.name}" if result.name else title),
        _design(result),
        "\n".join(paragraph(line, "  ") for line in verdict(result)),
        _comparisons(result),
        *_fits(result.fits),
        "\n".join(paragraph(f"Warning: {warning}", "  ") for warning in result.warnings),
        "\n".join(paragraph(line, "  ") for line in _effort(result)),
    ]
    return "\n\n".join(section for section in sections if section)


def verdict(result: Result) -> list[str]:
    """Sentences on how close to optimal the design is, and on whether that was proved."""
    quantity = "Smallest efficiency" if result.combine == "maximin" else result.criterion
    found = f"{quantity} = {result.value:.7g}. {_ENDINGS[result.status]}"
    found += f" after {counted(result.iterations, 'iteration')}."
    if math.isfinite(result.upper_bound):
        search = f"By the search's bounds, the design is at least {percentage(result.efficiency)} efficient."
    else:
        search = "The search has no upper bound yet, so the design's efficiency is not known."
    if (proof := result.proof) is not None:
        claim = (
            f"Proved: at least {percentage(proof.efficiency)} efficient. Its value is at least "
            f"{_directed(proof.lower_bound, -1)} (by {proof.lower_by}), and no design's exceeds "
            f"{_directed(proof.upper_bound, 1)} (by {proof.upper_by})."
        )
        return [found, search, claim]
    claim = f"Not proved: {_sentence(result.proof_reason)}" if result.proof_reason else "Not proved."
    return [
        found,
        search,
        claim,
        *([f"Sampled instead: {_sentence(result.sampled)}"] if result.sampled else []),
    ]


def percentage(efficiency: float) -> str:
    """A lower bound as a percentage, rounded down, with the digits that tell it from 100%."""
    efficiency = min(max(efficiency, 0), 1 - 1e-9)
    digits = min(max(1, math.ceil(-math.log10(1 - efficiency)) - 1), 7)
    return f"{math.floor(efficiency * 10 ** (digits + 2) + 1e-6) / 10**digits:.{digits}f}%"


def _directed(bound: float, side: int) -> str:
    """A bound to seven digits, rounded outward so that it stays one."""
    rounded = float(f"{bound:.7g}")
    if side * (rounded - bound) < 0:
        rounded += side * 10.0 ** (math.floor(math.log10(abs(bound))) - 6)
    return f"{rounded:.7g}"


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?", "!")) else f"{text}."


def _design(result: Result) -> str:
    names = list(result.design.points[0])
    columns = [_distinct([point[name] for point in result.design.points]) for name in names]
    weights = [f"{weight:.4f}" if weight >= 1e-3 else f"{weight:.2g}" for weight in result.design.weights]
    return table([*names, "weight"], list(zip(*columns, weights, strict=True)))


def _distinct(values: Sequence[float]) -> list[str]:
    """Six digits, and more where the values lie close together far from zero."""
    spread, size = max(values) - min(values), max(map(abs, values))
    lost = int(math.log10(size) - math.log10(spread)) if 0 < spread < size else 0
    return [f"{value + 0.0:.{min(6 + lost, 17)}g}" for value in values]


def _comparisons(result: Result) -> str:
    if len(result.comparisons) < 2:
        return ""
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
    return table(header, rows, left=(0, 1, len(header) - 1))


def _fits(fits: Sequence[BestFit]) -> Iterator[str]:
    pairs = defaultdict(list)
    for fit in fits:
        if fit.parameters:
            pairs[fit.reference, fit.rival].append(fit)
    lines, tables = [], []
    for (reference, rival), group in pairs.items():
        pair = f"'{rival}' to '{reference}'"
        if len({fit.prior_row for fit in group}) > 1:
            tables.append(_over_prior(pair, group))
        elif len(group) > 1:
            tables.append(_ties(pair, group))
        else:
            values = ", ".join(f"{name} = {_parameter(group[0], name)}" for name in group[0].parameters)
            lines.append(paragraph(f"Best fit of {pair}: {values}", "  "))
    yield "\n".join(lines)
    yield from tables


def _parameter(fit: BestFit, name: str) -> str:
    return f"{fit.parameters.get(name, math.nan):.6g}" + (" (at its bound)" if name in fit.at_bounds else "")


def _ties(pair: str, group: list[BestFit]) -> str:
    names = list(group[0].parameters)
    shown = sorted(group, key=lambda fit: -fit.share)[:_MOST_TIES]
    rows = [[*(_parameter(fit, name) for name in names), f"{fit.share:.4f}"] for fit in shown]
    rest = f" The {_MOST_TIES} with the largest shares:" if len(group) > _MOST_TIES else ""
    return (
        paragraph(f"{len(group)} fits of {pair} tie for best.{rest}") + "\n" + table([*names, "share"], rows)
    )


def _over_prior(pair: str, group: list[BestFit]) -> str:
    rows = []
    for name in group[0].parameters:
        values = [fit.parameters.get(name, math.nan) for fit in group]
        held = len({fit.prior_row for fit in group if name in fit.at_bounds})
        spread = (f"{each:.6g}" for each in (min(values), median(values), max(values)))
        rows.append([name, *spread, f"{held:,}"])
    size = len({fit.prior_row for fit in group})
    heading = paragraph(f"Best fits of {pair}, over the {size:,} rows of the prior:")
    return heading + "\n" + table(["parameter", "lowest", "median", "highest", "rows at a bound"], rows, (0,))


def _effort(result: Result) -> Iterator[str]:
    yield f"Method {result.method}, profile {result.profile}, {result.seconds:.2f} s."
    if result.solvers:
        uses = (f"{role} {use.name} ({counted(use.calls, 'call')})" for role, use in result.solvers.items())
        yield f"Solvers: {', '.join(uses)}."
    for name, mesh in result.meshes.items():
        size = ", ".join(f"{mesh[key]} {key}" for key in ("elements", "points") if key in mesh)
        check = "checked on a finer one" if mesh.get("checked") else "not checked on a finer one"
        yield f"Mesh of '{name}': {mesh.get('scheme', 'unknown')}, {size}; {check}."
    for name, tally in result.model_calls.items():
        failures = f", of which {tally['failures']:,} failed" if tally.get("failures") else ""
        yield f"Black box '{name}': {counted(tally.get('calls', 0), 'call')}{failures}."
