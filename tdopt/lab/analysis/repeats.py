"""The verdicts on many sets of simulated data, for the chances that a plan decides."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdopt.criteria.power import LEVEL
from tdopt.lab.analysis.data import arrange, with_values
from tdopt.lab.analysis.diagnostics.false_replicates import parted_groups
from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.estimation import Fitter
from tdopt.lab.analysis.judge import Judge
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.lab.analysis.nesting import nestings
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem

#: So many of the repeats get a global search. The others start from the local fits that those have found.
_SEARCHED = 3
#: A local fit is worth a start if its misfit is within this of the best, or within as much again.
_RIVALLING = 25.0
#: The repeats are fitted in batches of about so many values.
_VALUES_IN_A_BATCH = 20_000


def winners(
    problem: Problem, points: Array, values: Array, runs: Array | None = None, level: float = LEVEL
) -> list[str | None]:
    """The winner that ``analyze`` names for each repeat, but for its check of outliers.

    ``points`` (row, factor) are per-sample settings, and ``runs`` gives the run of each. ``values`` (repeat,
    row, response) is NaN where nothing is measured. A value below the noise's limit counts as censored.
    """
    return [judge.winner for judge in judges(problem, points, values, runs, level)]


def judges(
    problem: Problem, points: Array, values: Array, runs: Array | None = None, level: float = LEVEL
) -> Iterator[Judge]:
    """The tests behind each of ``winners``."""
    data = arrange(problem, points, values[0], runs)
    first = Likelihood(problem, data)
    fitters = {name: Fitter(problem, name) for name in problem.models}
    searched = [first.of(with_values(problem, data, each)) for each in values[:_SEARCHED]]
    found = {name: _searched(fitter, searched) for name, fitter in fitters.items()}
    nested = list(nestings(fitters, {name: fit for name, (fit, _) in found.items()}, data.points))
    parted = parted_groups(Judge(first, {name: fit for name, (fit, _) in found.items()}, nested, level))
    data = data if parted is None else replace(data, group=parted)
    starts = {
        name: np.array([*own, *(n.theta for n in nested if n.larger == name)])
        for name, (_, own) in found.items()
    }
    for batch in np.array_split(values, min(len(values), 1 + values.size // _VALUES_IN_A_BATCH)):
        likelihoods = [first.of(with_values(problem, data, each)) for each in batch]
        fits = {
            name: fitter.refit(likelihoods, found[name][0], starts[name]) for name, fitter in fitters.items()
        }
        for k, likelihood in enumerate(likelihoods):
            yield Judge(likelihood, {name: each[k] for name, each in fits.items()}, nested, level)


def _searched(fitter: Fitter, likelihoods: list[Likelihood]) -> tuple[Estimates, list[Array]]:
    """The fit to the first of these data, and the local fits that could be the best for data like them."""
    fits, starts = [], []
    for likelihood in likelihoods:
        fits.append(fit := fitter.fit(likelihood))
        starts.append(fit.theta)
        others = fitter.basins[1:]
        if len(others):
            with np.errstate(all="ignore"):
                means = fitter.linearised(likelihood.data.points, others)[0]
                misfits = np.array([likelihood.misfit(each, fit.spreads, fit.scale) for each in means])
            starts += list(others[misfits < 2 * fit.misfit + _RIVALLING])
    return fits[0], starts
