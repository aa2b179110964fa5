"""From each model's test and weight to a plain verdict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tdopt.errors import listing

#: The AIC weight that decides: for the only model that is not rejected, and for one among several.
_ALONE, _AMONG_OTHERS = 2 / 3, 0.95


@dataclass(frozen=True)
class ModelFit:
    """One model against the data. What the data cannot give is None."""

    model: str
    parameters: dict[str, float]
    standard_errors: dict[str, float | None]
    at_bounds: tuple[str, ...]
    lack_of_fit: float | None  # the test's statistic
    degrees_of_freedom: int
    p_value: float | None
    rejected: bool
    delta_aic: float | None = None
    aic_weight: float | None = None


def decide(fits: Sequence[ModelFit], deviances: Mapping[str, float], level: float) -> tuple[str | None, str]:
    """The winner, if there is one, and the sentences that say so. ``deviances`` are -2 log likelihood."""
    standing = [fit.model for fit in fits if not fit.rejected]
    rejected = [fit.model for fit in fits if fit.rejected]
    rejections = f" At {100 * level:g}% they reject {listing(rejected)}." if rejected else ""
    leader = max(fits, key=lambda fit: fit.aic_weight or 0)
    weight = leader.aic_weight or 0
    lead = f" '{leader.model}' leads, with an AIC weight of {weight:.2f}." if weight else ""
    if not standing:
        return None, f"No model fits: at {100 * level:g}% the data reject every one.{lead}"

    # Having fewer parameters earns AIC weight from any data at all, so it cannot decide by itself.
    margin = 2 * math.log(_AMONG_OTHERS / (1 - _AMONG_OTHERS))
    fits_better = all(
        deviances[name] >= deviances[leader.model] + margin for name in standing if name != leader.model
    )
    if not leader.rejected and fits_better and weight >= (_ALONE if len(standing) == 1 else _AMONG_OTHERS):
        untested = " Its own fit could not be tested." if leader.p_value is None else ""
        favour = f"The data favour '{leader.model}', with an AIC weight of {weight:.2f}."
        return leader.model, favour + rejections + untested
    if len(standing) == 1:
        alone = f"only '{standing[0]}' is not rejected, but AIC does not clearly back it"
        return None, f"Not yet decided: {alone}.{lead}"
    if weight >= _AMONG_OTHERS and not leader.rejected:
        lead = f" '{leader.model}' leads by AIC, but mostly for having fewer parameters to fit."
    return None, f"Not yet decided: the data leave {listing(standing)} standing.{rejections}{lead}"
