"""Uncertainty about a reference's parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from tdopt import limits
from tdopt.checks import assign, count, interval, named, number, one_of, positive, shares, table
from tdopt.errors import InputError, within
from tdopt.numerics.arrays import Array
from tdopt.numerics.sobol import sobol


@dataclass(frozen=True, init=False, eq=False)
class Prior:
    """Weighted rows of parameter values, such as posterior samples.

    ``rows`` holds a column per uncertain parameter, and may hold ``weight``. Weights are normalised.
    """

    names: tuple[str, ...]
    values: Array
    weights: Array

    def __init__(self, rows: Any) -> None:
        columns = table(rows, "the prior")
        weight = columns.pop("weight", None)
        if not columns:
            raise InputError("the prior needs a column for at least one parameter.")
        values = np.column_stack(list(columns.values()))
        count(len(values), "the number of rows in the prior", limits.PRIOR_ROWS)
        weights = shares(weight, len(values), "the prior")
        assign(self, names=tuple(columns), values=values[weights > 0], weights=weights[weights > 0])

    @classmethod
    def sample(cls, distributions: Mapping[str, Any], samples: int = 64, seed: int = 0) -> "Prior":
        """Draw independent parameters by seeded quasi-Monte Carlo.

        A distribution is ``{"normal": (mean, sd)}``, ``{"lognormal": (median, sd of the log)}`` or
        ``{"uniform": (low, high)}``.
        """
        quantiles = {}
        for name, distribution in named(distributions, "distributions").items():
            with within("distributions", name, subject=f"the prior on '{name}':"):
                quantiles[name] = _quantile_function(distribution)
        if not 0 < len(quantiles) <= limits.PARAMETERS:
            raise InputError(
                f"a prior needs from 1 to {limits.PARAMETERS} distributions.", ("distributions",)
            )
        with within("samples"):
            samples = count(samples, "the number of samples", limits.PRIOR_ROWS)
            count(samples * len(quantiles), "the number of samples times parameters", limits.TABLE_CELLS)
        with within("seed"):
            seed = count(seed, "the seed", least=0)
        names = sorted(quantiles)
        unit = sobol(samples, len(names), seed)
        with np.errstate(over="ignore"):
            return cls({name: quantiles[name](unit[:, k]) for k, name in enumerate(names)})


def _quantile_function(distribution: Any) -> Callable[[Array], Array]:
    if not isinstance(distribution, Mapping) or len(distribution) != 1:
        raise InputError("write one distribution, such as {normal: [mean, sd]}.")
    ((family, pair),) = distribution.items()
    if one_of(family, ("normal", "lognormal", "uniform"), "distribution") == "uniform":
        low, high = interval(pair, "the uniform distribution")
        return lambda unit: low + (high - low) * unit
    centre = "mean" if family == "normal" else "median"
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"a {family} distribution needs two numbers, [{centre}, sd].")
    sd, standard = positive(pair[1], "the sd"), np.vectorize(NormalDist().inv_cdf)
    if family == "normal":
        mean = number(pair[0], "the mean")
        return lambda unit: mean + sd * standard(unit)
    median = positive(pair[0], "the median")
    return lambda unit: median * np.exp(sd * standard(unit))
