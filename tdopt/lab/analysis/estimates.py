"""A model at its best fit, and what the data determine of its parameters there."""

from dataclasses import dataclass

import numpy as np

from tdopt.evaluators.base import Evaluator
from tdopt.lab.analysis.likelihood import Likelihood
from tdopt.numerics.arrays import Array, comparable_slopes, on_bounds, rank


@dataclass(frozen=True, eq=False)
class Estimates:
    """The parameters ``theta``, and the ``means`` with their ``slopes`` there.

    ``misfit`` is the sum of the likelihood's squared roots, under the noise that ``spreads`` and ``scale``
    give. It is infinite if the data are impossible under the model.
    """

    evaluator: Evaluator
    theta: Array
    at_bounds: Array
    means: Array
    slopes: Array
    spreads: Array
    scale: float
    misfit: float
    #: The number of parameters that the fit can use. One on a bound, or one that others mimic, does not
    #: count.
    rank: int
    #: The degrees of freedom of the lack of fit: the cells that can speak against it, less those it can
    #: match.
    freedom: int
    #: R (parameter, rank), such that R·Rᵀ is the parameters' covariance under that noise.
    covariance_root: Array
    #: The standard errors under it. NaN for a parameter on a bound, or one that the data do not determine.
    errors: Array
    converged: bool = True
    #: Whether the time limit ended the search.
    is_cut_short: bool = False
    #: The parameter whose bounds hold more local fits than the search could go through, if any.
    unsettled: str | None = None

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.evaluator.free, self.theta.tolist(), strict=True))


def summarise(
    likelihood: Likelihood,
    evaluator: Evaluator,
    theta: Array,
    low: Array,
    high: Array,
    means: Array,
    slopes: Array,
    spreads: Array,
    scale: float,
) -> Estimates:
    """The estimates at ``theta``. The covariance is the inverse of the Fisher information."""
    seen, precision, held = likelihood.observations, evaluator.precision, on_bounds(theta, low, high)
    slopes = np.where(np.isfinite(slopes) & ~held, slopes, 0)
    telling = likelihood.telling(means, spreads, scale)
    comparable = comparable_slopes(
        means, slopes * ~np.isnan(likelihood.observed)[..., None], high - low, precision
    )
    comparable = comparable[seen.point * means.shape[1] + seen.response] * telling[:, None]
    used = matched = int(rank(comparable, precision))
    cells = len(np.unique(seen.cell[telling]))
    if likelihood.data.is_pooled and used:
        by_cell = np.column_stack([seen.cell_sums(column) for column in comparable.T])
        matched = int(rank(by_cell / np.bincount(seen.cell)[:, None], precision))
    # A parameter is determined if the others cannot stand in for it.
    determined = np.ones(len(theta), dtype=bool)
    if used < len(theta):
        determined[:] = [rank(np.delete(comparable, k, axis=1), precision) < used for k in range(len(theta))]
    root = _covariance_root(
        likelihood.information(means, slopes, spreads, scale) * comparable.any(axis=0), used
    )
    errors = np.linalg.norm(root, axis=1)
    errors = np.where(determined & np.isfinite(errors) & (errors > 0), errors, np.nan)
    misfit = likelihood.misfit(means, spreads, scale)
    return Estimates(
        evaluator,
        theta,
        held,
        means,
        slopes,
        spreads,
        scale,
        misfit,
        used,
        max(cells - matched, 0),
        root,
        errors,
    )


def _covariance_root(jacobian: Array, rank: int) -> Array:
    """With the columns scaled by D to length 1, J = U·S·Vᵀ·D gives the covariance D⁻¹·V·S⁻²·Vᵀ·D⁻¹."""
    if not rank:
        return np.zeros((jacobian.shape[1], 0))
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms == 0] = np.inf
    _, singular, directions = np.linalg.svd(np.nan_to_num(jacobian / norms), full_matrices=False)
    return (directions[:rank] / singular[:rank, None] / norms).T
