"""The references as fitted to the measurements so far, on which the next runs are planned."""

from collections.abc import Iterator

import numpy as np

from tdopt.errors import listing
from tdopt.lab.analysis.data import Data
from tdopt.lab.analysis.estimation import estimate, without_prior
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.deadline import LimitReached, deadline, time_left
from tdopt.problem.problem import Problem

#: Under a time limit, each reference's fit may take this share of what is left.
_SHARE = 0.25
#: Parameter values by model.
Estimates = dict[str, dict[str, float]]


def with_estimates(problem: Problem, estimates: Estimates) -> Problem:
    """The problem with ``estimates`` in place of those references' values and priors."""
    fitted = {name: without_prior(problem.models[name], values) for name, values in estimates.items()}
    return problem.replace(models={**problem.models, **fitted})


def estimated_references(problem: Problem, data: Data) -> tuple[Estimates, list[str]]:
    """The parameters of each reference that has bounds, and what to say about them."""
    likelihood, estimates, notes = Likelihood(problem, data), {}, list(data.warnings)
    for name in dict.fromkeys(comparison.reference for comparison in problem.comparisons):
        model = problem.models[name]
        if not model.bounds:
            notes.append(
                f"The reference '{name}' has no bounds to fit, so it keeps its "
                f"{'prior' if model.prior else 'values'}. "
                "To fit a parameter, write {value: ..., bounds: [low, high]}."
            )
            continue
        try:
            with deadline(_SHARE * time_left()):
                fit = estimate(likelihood, name)
        except LimitReached:
            notes.append(f"There was no time to fit '{name}' to the data, so it keeps its values.")
            continue
        if not fit.converged:
            notes.append(f"The fit of '{name}' to the data has not converged. 'analyze' tells more.")
        if loose := np.array(fit.evaluator.free)[np.isnan(fit.errors) & ~fit.at_bounds].tolist():
            notes.append(
                f"The data do not yet determine {listing(loose)} in '{name}', so it keeps its values."
            )
        else:
            estimates[name] = fit.values
    return estimates, [*notes, *_noise_notes(likelihood)]


def _noise_notes(likelihood: Likelihood) -> Iterator[str]:
    """What the replicates say against the noise on which the power rests."""
    scale = likelihood.replicate_variance()
    if scale is None:
        return
    if not likelihood.stated:
        yield f"The replicates in the data have an sd of about {scale**0.5:.3g}."
    elif likelihood.is_understated(scale):
        yield (
            f"The replicates scatter {scale**0.5:.3g} times as much as the stated noise, so the power is "
            "overstated. Correct 'noise'."
        )
