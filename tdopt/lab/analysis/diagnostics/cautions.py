"""What a reader must know before trusting the fits and their tests."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tdopt.errors import listing
from tdopt.lab.analysis.diagnostics.outliers import Outliers
from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.judge import Judge
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.lab.analysis.nesting import Nesting
from tdopt.lab.analysis.verdict import ModelFit

#: Outliers beyond this many are named by their lines alone.
_MOST_DESCRIBED = 5


def cautions_on_tests(judge: Judge, nestings: Sequence[Nesting]) -> Iterator[str]:
    """Where the tests are missing or rough."""
    likelihood = judge.likelihood
    if not judge.test:
        yield (
            "Lack of fit cannot be tested: the problem states no noise, and no replicates show its size. "
            "Add 'noise: {sd: ...}', or repeat some runs."
        )
    yield from judge.warnings
    if (
        judge.test == "chi-squared"
        and not likelihood.replicates
        and all(fit.rejected and fit.lack_of_fit for fit in judge.fits)
    ):
        yield "The noise may be larger than stated. Only repeated runs can show that."
    seen = likelihood.observations
    after_censored = seen.previous[seen.side[seen.linked] != 0].tolist()
    if len(set(after_censored)) < len(after_censored):
        yield (
            "Censored samples that follow one another in a run are taken as independent of each other, "
            "which overstates what they show."
        )
    for nesting in (nesting for nesting in nestings if not nesting.is_regular):
        yield (
            f"Where '{nesting.larger}' turns into '{nesting.smaller}', one of its parameters loses its "
            "effect. So the p-value of their likelihood-ratio test is rough, and does not count in the "
            "verdict."
        )


def cautions_on_fit(likelihood: Likelihood, fit: ModelFit, estimates: Estimates) -> Iterator[str]:
    """What may keep one model's fit from being its best, or its parameters from being known."""
    name, model = fit.model, likelihood.problem.models[fit.model]
    if estimates.misfit == math.inf:
        yield _impossible(likelihood, name, estimates)
        return
    if estimates.is_cut_short:
        yield f"The time limit stopped the fit of '{name}', so a better one may exist."
    elif estimates.unsettled:
        yield (
            f"The search for the fit of '{name}' did not settle: it kept finding new local fits, so a better "
            f"one may exist. Narrow the bounds of '{estimates.unsettled}'."
        )
    elif not estimates.converged:
        yield (
            f"The fit of '{name}' has not converged, so a better one may exist. Narrow its bounds, or "
            "give it values to start from."
        )
    fixed = [each for each in model.parameters if each not in fit.parameters]
    how = "To fit a parameter, write {value: ..., bounds: [low, high]}."
    if fit.rejected and fixed and not fit.parameters:
        yield f"'{name}' has no bounds, so it is rejected at its stated values only. {how}"
    elif fit.rejected and fixed:
        yield f"'{name}' is rejected with {listing(fixed, 5)} held at the stated values. {how}"
    if uncertain := [each for each in fit.parameters if each not in model.bounds]:
        yield f"'{name}' has no bounds for {listing(uncertain)}: the range of its prior serves."
    if fit.at_bounds:
        held = f"The fit of '{name}' has {listing(fit.at_bounds)} on a bound."
        yield f"{held} It is rejected within its bounds only." if fit.rejected else held
    if loose := [n for n, error in fit.standard_errors.items() if error is None and n not in fit.at_bounds]:
        yield f"The data do not determine {listing(loose)} in '{name}'."


def _impossible(likelihood: Likelihood, name: str, fit: Estimates) -> str:
    seen, means = likelihood.observations, likelihood.own(fit.means)
    with np.errstate(all="ignore"):
        entries = np.flatnonzero(~np.isfinite(likelihood.roots(means, likelihood.own(fit.spreads))[0] ** 2))[
            :1
        ]
    where = likelihood.data.place(seen.row[entries], seen.response[entries])
    cause = "".join(f": at {where} its mean is {mean:g}" for mean in means[entries])
    return f"Under {likelihood.problem.noise.family} noise the data cannot come from '{name}'{cause}."


def cautions_on_outliers(outliers: Outliers) -> Iterator[str]:
    """A warning for each outlier, at its line."""
    for each in outliers.found[:_MOST_DESCRIBED]:
        place = f"{each.file}:{each.line}" if each.file else f"Data row {each.line}"
        size = abs(each.deviation)
        yield (
            f"{place}: {each.response} = {each.value:g} is an outlier. It lies "
            f"{size:{'.1f' if size < 100 else ',.0f' if size < 1e9 else '.1e'}} sd "
            f"{'above' if each.deviation > 0 else 'below'} the fit of '{each.model}' to the other values. "
            "It is still used: correct it, or empty the cell if it is a mistake."
        )
    if len(outliers.found) > _MOST_DESCRIBED:
        rest = slice(_MOST_DESCRIBED, None)
        yield (
            "There are more outliers: "
            f"{outliers.rest.data.place(outliers.rows[rest], outliers.responses[rest])}."
        )
