"""Finding measurements that scatter more than the others, against what the noise says.

Three kinds of part are compared with the rest by the F ratio of their variances: one response, the higher or
lower half of one response's values, and the replicates at one setting.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdopt.lab.analysis.diagnostics.outliers import residuals
from tdopt.lab.analysis.estimates import Estimates
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import Array
from tdopt.numerics.distributions import f_tail

#: The chance of a false alarm for each of the three kinds, by Bonferroni's bound.
_LEVEL = 0.005
#: Sds that differ by less than this factor do the tests little harm.
_LEAST_RATIO = 2.0
#: A variance needs this many degrees of freedom to be compared with.
_LEAST_FREEDOM = 2.0


class _Part(NamedTuple):
    """Some measurements, those they are compared with, the number of such parts, and words for them."""

    inside: Array
    others: Array
    alike: int
    name: str
    advice: str


def unequal_scatter(likelihood: Likelihood, fit: Estimates, fits_well: bool) -> str | None:
    """A warning, if a part of the data scatters too much. Residuals serve only if the model ``fits_well``."""
    if not likelihood.family.gaussian:
        return None
    singly = likelihood.of(likelihood.data, singly=True)
    seen = singly.observations
    with np.errstate(all="ignore"):
        roots, leverage = residuals(singly, fit)
        if 3 * likelihood.replicates >= likelihood.size:
            squares, freedom = (
                (roots - seen.cell_means(roots)) ** 2,
                1 - 1 / np.bincount(seen.cell)[seen.cell],
            )
        elif fits_well:
            squares, freedom = roots**2, (1 - leverage).clip(min=0)
        else:
            return None
    squares, freedom = (np.where(singly.complete, np.nan_to_num(each), 0) for each in (squares, freedom))
    # The squares of samples with the correlation r have the correlation r², and so count for less.
    likeness = float(np.sum(likelihood.observations.correlation**2)) / len(roots)
    worth, findings = (1 - likeness) / (1 + likeness), []
    for part in _parts(singly, singly.own(fit.means), squares, freedom):
        own, others = (float(freedom[chosen].sum()) for chosen in (part.inside, part.others))
        if (
            own < 0.99
            or others < _LEAST_FREEDOM
            or squares[part.others].sum() <= 1e4 * singly.rounding(fit.spreads)
        ):
            continue
        ratio = squares[part.inside].sum() / own / (squares[part.others].sum() / others)
        chance = f_tail(ratio, worth * own, worth * others) * part.alike
        if ratio > _LEAST_RATIO**2 and chance < _LEVEL:
            findings.append((chance, math.sqrt(ratio), part))
    if not findings:
        return None
    _, ratio, part = min(findings, key=lambda finding: finding[0])
    where = likelihood.data.place(seen.row[part.inside], seen.response[part.inside])
    allowed = ", even after the stated sd is allowed for" if np.ptp(singly.own(fit.spreads)) else ""
    return (
        f"The scatter is unequal: {part.name} ({where}) scatter {ratio:.2g} times as much as the "
        f"others{allowed}. The tests and intervals give them too much weight. {part.advice}"
    )


def _parts(singly: Likelihood, means: Array, squares: Array, freedom: Array) -> Iterator[_Part]:
    seen, names = singly.observations, singly.problem.responses
    heights = seen.cell_means(means)
    for k, name in enumerate(names):
        own = seen.response == k
        if not own.any():
            continue
        yield _Part(own, ~own, len(names), f"the values of '{name}'", "State an sd for each response.")
        middle = np.median(np.abs(heights[own]))
        high = own & (
            (np.abs(heights) > middle) if (np.abs(heights[own]) > middle).any() else np.abs(heights) == middle
        )
        growing = "State an sd that follows the mean, such as '0.02 + 0.1*mean', or lognormal noise."
        yield _Part(high, own & ~high, 2 * len(names), f"the larger values of '{name}'", growing)
        shrinking = "State an sd that follows the mean, or another family of noise."
        yield _Part(own & ~high, high, 2 * len(names), f"the smaller values of '{name}'", shrinking)
    sizes = np.bincount(seen.cell)
    if (sizes > 1).any():
        variances = seen.cell_sums(squares) / seen.cell_sums(freedom).clip(min=1)
        widest = seen.cell == np.where(sizes > 1, variances, -1).argmax()
        name = f"the replicates of '{names[seen.response[widest][0]]}' at one setting"
        yield _Part(
            widest,
            ~widest,
            int((sizes > 1).sum()),
            name,
            "Check them, or state an sd that depends on the factors.",
        )
