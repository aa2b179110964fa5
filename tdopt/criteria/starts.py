"""Where fits start from."""

from functools import lru_cache

import numpy as np

from tdopt.criteria.rival import BATCH, Rival
from tdopt.numerics.arrays import Array
from tdopt.numerics.least_squares import scaled_inverse
from tdopt.numerics.sobol import sobol

_DECADES = 6


def sobol_starts(low: Array, high: Array, count: int) -> Array:
    """The paper's starts: Sobol points in the box, from its centre on."""
    return low + sobol(count + 1, len(low))[1:] * (high - low)


def spread_starts(low: Array, high: Array, count: int, seed: int = 0) -> Array:
    """Points in the box, half of them even and half on a logarithmic scale, for bounds that span decades."""
    if not len(low):
        return np.empty((count, 0))
    even = low + sobol(count - count // 2, len(low), seed) * (high - low)
    unit = sobol(max(count // 2, 1), len(low), seed + 1)[: count // 2]
    columns = [_logarithmic(unit[:, k], low[k], high[k]) for k in range(len(low))]
    starts = np.empty((count, len(low)))
    starts[0::2], starts[1::2] = even, np.column_stack(columns)
    return starts.clip(low, high)


def _logarithmic(unit: Array, low: float, high: float) -> Array:
    if low > 0 or high < 0:
        return low * (high / low) ** unit
    if low < 0 < high:
        return np.where(unit < 0.5, low, high) * 10 ** (_DECADES * (np.abs(2 * unit - 1) - 1))
    return (low + high) * 10 ** (-_DECADES * unit)


def screened_starts(
    rival: Rival, points: Array, weights: Array, trials: int, keep: int, seed: int
) -> tuple[Array, Array]:
    """Rows and starts: for each row the ``keep`` most promising of ``trials`` parameter vectors.

    Parameters that enter linearly are not sampled but solved for. A trial that beats its neighbours comes
    first, since it stands for a basin of its own.
    """
    linear = rival.evaluator.linear
    curved = ~linear if not linear.all() else linear
    sample, neighbours = _sample(tuple(rival.low[curved]), tuple(rival.high[curved]), trials, seed)
    thetas = np.tile(np.clip(0.0, rival.low, rival.high), (trials, 1))
    thetas[:, curved] = sample
    solved = np.flatnonzero(~curved)
    means, basis = rival.means(points, thetas, tuple((points.shape[1] + solved).tolist()))
    targets = rival.targets(points)
    inverse = _projection(rival, points, weights, targets[0], basis)
    flat = basis.reshape(trials, means[0].size, len(solved))
    keep, step, chosen, worthwhile = min(keep, trials), max(1, BATCH // means.size), [], []
    for first in range(0, rival.size, step):
        some = targets[first : first + step]
        misses = (some[None] - means[:, None]).reshape(trials, len(some), -1)
        vectors = np.repeat(thetas[:, None], len(some), axis=1)
        best = np.nan_to_num(vectors[..., solved] + misses @ inverse.mT)
        vectors[..., solved] = best.clip(rival.low[solved], rival.high[solved])
        shift = ((vectors - thetas[:, None])[..., solved] @ flat.mT).reshape(trials, *some.shape)
        values = rival.residuals.distances(points, some, means[:, None] + shift) @ weights
        lowest = np.min([values[column] for column in neighbours.T], axis=0)
        order = np.lexsort((values, ~(values < lowest)), axis=0)[:keep]
        chosen.append(np.take_along_axis(vectors, order[..., None], axis=0).swapaxes(0, 1))
        # Along one parameter the sample is so dense that only the lowest trial of a basin is worth a start.
        basins = np.take_along_axis(values < lowest, order, axis=0).T | (np.arange(keep) < 2)
        worthwhile.append(basins | (curved.sum() > 1 or trials < 100))
    kept = np.concatenate(worthwhile).ravel()
    return np.repeat(np.arange(rival.size), keep)[kept], np.concatenate(chosen).reshape(-1, len(linear))[kept]


def _projection(rival: Rival, points: Array, weights: Array, target: Array, basis: Array) -> Array:
    """For each trial, the map from misses in the means to the linear parameters that best remove them."""
    trials, size, responses, solved = basis.shape
    if not solved:
        return np.empty((trials, 0, size * responses))
    identity = np.broadcast_to(np.eye(responses), (size, responses, responses))
    slopes = rival.residuals.chain(points, target, target, identity)[1]
    scales = np.nan_to_num(np.linalg.norm(slopes, axis=1), posinf=0) * np.sqrt(weights)[:, None]
    weighted = basis * scales[..., None]
    weighted = np.where(np.abs(weighted) < 1e140, weighted, 0.0)
    return scaled_inverse(weighted.reshape(trials, -1, solved)) * scales.ravel()


@lru_cache(maxsize=32)
def _sample(low: tuple[float, ...], high: tuple[float, ...], count: int, seed: int) -> tuple[Array, Array]:
    """Trial vectors, and for each its nearest others by rank, which puts both scales on one footing."""
    sample = spread_starts(np.array(low), np.array(high), count, 2 * seed)
    ranks = sample.argsort(axis=0).argsort(axis=0).astype(np.float32)
    squares = (ranks**2).sum(axis=1)
    gaps = squares[:, None] + squares - 2 * ranks @ ranks.T
    np.fill_diagonal(gaps, np.inf)
    nearest = min(2 * len(low), 8, count - 1)
    return sample, gaps.argpartition(nearest - 1, axis=1)[:, :nearest].copy()
