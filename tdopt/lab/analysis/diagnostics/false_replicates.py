"""Finding near settings that must not count as replicates, because the models differ between them.

A design may put two settings on either side of a steep step. Their mean would hide what they show.
"""

import numpy as np

from tdopt.lab.analysis.judge import Judge
from tdopt.numerics.arrays import Array

#: A group may hide this share of the squared distance between two fits, or else one variance.
_HIDDEN = 0.05


def parted_groups(judge: Judge) -> Array | None:
    """Each point's group anew, if some groups must be parted into their exact settings."""
    data, seen = judge.likelihood.data, judge.likelihood.observations
    if not data.is_pooled:
        return None
    hides = np.zeros(len(seen.cell), dtype=bool)
    with np.errstate(all="ignore"):
        for name in judge.estimates:
            gaps = _gaps(judge, name)
            hidden = seen.cell_sums(seen.count * (gaps - seen.cell_means(gaps)) ** 2)
            hides |= hidden[seen.cell] > max(1, _HIDDEN * np.nansum(seen.count * gaps**2))
    if not hides.any():
        return None
    is_parted = np.isin(data.group, data.group[seen.point[hides]])
    groups = np.where(is_parted, -1 - np.arange(len(data.points)), data.group)
    return np.unique(groups, return_inverse=True)[1]


def _gaps(judge: Judge, name: str) -> Array:
    """For each observation, by how many sds a model's fit differs from that of the best model."""
    likelihood, family, best = judge.likelihood, judge.likelihood.family, judge.estimates[judge.best]
    own, centres = likelihood.own(judge.estimates[name].means), likelihood.own(best.means)
    scale = likelihood.best_scale(best.means, best.spreads)
    sds = np.sqrt(family.variance(centres, likelihood.own(best.spreads)))
    sds *= min(scale, 1) if likelihood.stated else scale
    return (family.transformed(own) - family.transformed(centres)) / sds
