"""What a result may claim about its design, rounded so that each claim stays true."""

import math

from tdopt.report.document import counted
from tdopt.results.findings import Findings

_ENDINGS = {
    "converged": "Converged",
    "iteration_limit": "Not converged: stopped at the iteration limit",
    "time_limit": "Not converged: stopped at the time limit",
    "stalled": "Not converged: stalled",
    "interrupted": "Not converged: interrupted",
}


def verdict(result: Findings) -> list[str]:
    """Sentences on how close to optimal the design is, and on whether that was proved."""
    quantity = "Smallest efficiency" if result.combine == "maximin" else result.criterion
    found = f"{quantity} = {result.value:.7g}. {_ENDINGS[result.status]}"
    found += f" after {counted(result.iterations, 'iteration')}."
    if not result.fits and not result.value:
        return [f"{_ENDINGS[result.status]}, before any design was fitted. The design's value is not known."]
    if math.isfinite(result.upper_bound):
        search = f"By the search's bounds, the design is at least {percentage(result.efficiency)} efficient"
        search += "." if result.converged else ", unless a fit or a peak was missed."
    else:
        search = "The search has no upper bound yet, so the design's efficiency is not known."
    if (proof := result.proof) is not None:
        claim = (
            f"Proved: at least {percentage(proof.efficiency)} efficient. Its value is at least "
            f"{_directed(proof.lower_bound, -1)} (by {proof.lower_by}), and no design's exceeds "
            f"{_directed(proof.upper_bound, 1)} (by {proof.upper_by})."
        )
        return [found, search, claim]
    reason, *more = (result.proof_reason or "").splitlines() or [""]
    claim = f"Not proved: {_sentence(reason)}" if reason else "Not proved."
    return [
        found,
        search,
        claim,
        *more,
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
