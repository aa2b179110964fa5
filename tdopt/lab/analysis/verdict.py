"""From each model's tests and weight to a plain verdict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tdopt.errors import listing

#: The AIC weight that decides: for the only model that is not rejected, and for one among several.
_ALONE, _AMONG_OTHERS = 2 / 3, 0.95


@dataclass(frozen=True)
class ModelFit:
    """One model against the data. What the data cannot give is None.

    ``intervals`` holds each parameter's profile-likelihood interval. An end is None where the data allow
    values up to the parameter's bound. ``converged`` says that the search for the best fit came to its end.
    """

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
    intervals: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    converged: bool = True


@dataclass(frozen=True)
class NestedTest:
    """The likelihood-ratio test of the model ``smaller`` against the model ``larger``, which contains it.

    ``test`` is "chi-squared", or "F" where the noise is estimated, with ``residual_degrees_of_freedom``.
    A test that is ``approximate`` may reject too often, and does not count in the verdict.
    """

    smaller: str
    larger: str
    test: str
    statistic: float
    degrees_of_freedom: int
    residual_degrees_of_freedom: int | None
    p_value: float
    rejected: bool
    approximate: bool


def decide(
    fits: Sequence[ModelFit],
    nested: Sequence[NestedTest],
    deviances: Mapping[str, float],
    unfitted: Mapping[str, str],
    level: float,
) -> tuple[str | None, str]:
    """The winner, if there is one, and the sentences that say so.

    ``deviances`` are -2 log likelihood. ``unfitted`` says of each model that was not given its best chance
    why not. No other can win over such a one.
    """
    if len(fits) == 1:
        return None, _of_one(fits[0], unfitted, level)
    winner, verdict = _compared(fits, nested, deviances, level)
    excuses = {name: cause for name, cause in unfitted.items() if name != winner}
    if winner and excuses:
        name, cause = next(iter(excuses.items()))
        return None, f"Not yet decided: '{winner}' fits better, but cannot win over '{name}', which {cause}."
    if all(fit.rejected for fit in fits):
        verdict += "".join(f" But '{name}' {cause}." for name, cause in excuses.items())
    return winner, verdict


def _of_one(fit: ModelFit, unfitted: Mapping[str, str], level: float) -> str:
    if fit.p_value is None:
        return f"There is no test of '{fit.model}', and no rival to compare it with."
    if not fit.rejected:
        return (
            f"At {100 * level:g}% the data do not reject '{fit.model}'. There is no rival to compare it with."
        )
    excuse = f" But it {unfitted[fit.model]}." if unfitted else ""
    return f"At {100 * level:g}% the data reject '{fit.model}'.{excuse}"


def _compared(
    fits: Sequence[ModelFit], nested: Sequence[NestedTest], deviances: Mapping[str, float], level: float
) -> tuple[str | None, str]:
    refuted = {test.smaller for test in nested if test.rejected and not test.approximate}
    rejected = [fit.model for fit in fits if fit.rejected or fit.model in refuted]
    # A model stands as long as a special case of it does, although its own test has fewer degrees of freedom.
    upheld = {test.larger for test in nested if test.smaller not in rejected}
    rejected = [name for name in rejected if name not in upheld - refuted]
    standing = [fit.model for fit in fits if fit.model not in rejected]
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
    if (
        leader.model in standing
        and fits_better
        and weight >= (_ALONE if len(standing) == 1 else _AMONG_OTHERS)
    ):
        untested = f" The fit of '{leader.model}' could not be tested." if leader.p_value is None else ""
        favour = f"The data favour '{leader.model}', with an AIC weight of {weight:.2f}."
        return leader.model, favour + rejections + untested
    if len(standing) == 1:
        alone = f"only '{standing[0]}' is not rejected, but AIC does not clearly back it"
        return None, f"Not yet decided: {alone}.{lead}"
    if weight >= _AMONG_OTHERS and leader.model in standing:
        lead = f" '{leader.model}' leads by AIC, but mostly for having fewer parameters to fit."
    needless = "".join(
        f" They show no need for what '{test.larger}' adds to '{test.smaller}' (p = {test.p_value:.2g})."
        for test in nested
        if not (test.rejected or test.approximate)
        and test.smaller == leader.model
        and test.larger in standing
    )
    return None, f"Not yet decided: the data leave {listing(standing)} standing.{rejections}{lead}{needless}"
