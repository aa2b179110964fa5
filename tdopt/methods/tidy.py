"""Making a design as small as its value allows."""

from collections.abc import Iterator

import numpy as np

from tdopt.methods.search import Search
from tdopt.numerics.peaks import distinct
from tdopt.numerics.region import Region
from tdopt.problem.checks import Array


def tidy(search: Search) -> None:
    """Merge near points and drop needless ones, wherever a new fit shows that the value holds."""
    best = search.best
    points, weights = best.points[best.weights > 0], best.weights[best.weights > 0]
    search.best = search.criterion.fit(points, weights, best.branches)
    least = max(best.value - 0.1 * search.slack, min(best.value, search.upper - search.slack))
    for _ in range(3):
        size = len(search.best.weights)
        for simplify in (_merges, _trims, _reductions):
            tried = len(search.best.weights)
            for points, weights in simplify(search, search.best.points, search.best.weights):
                if len(weights) not in (tried, len(search.best.weights)):
                    tried = len(weights)
                    fit = search.fitter.fit(
                        points, weights / weights.sum(), [search.best.branches, search.mixture.blends], "warm"
                    )
                    if fit.value >= least:
                        search.best = fit
                        break
        if len(search.best.weights) == size:
            return


def merged(region: Region, points: Array, weights: Array, radius: float) -> tuple[Array, Array]:
    """Points within ``radius`` of a heavier one replaced by their common centre."""
    order = np.argsort(-weights, kind="stable")
    leaders, groups = np.unique(distinct(region, points[order], radius), return_inverse=True)
    if len(leaders) == len(points):
        return points, weights
    heads, totals = points[order][leaders], np.bincount(groups, weights[order])
    offsets = np.zeros(heads.shape)
    np.add.at(offsets, groups, weights[order, None] * (points[order] - heads[groups]) / region.width)
    return region.moved(heads, offsets[:, region.moving] / np.where(totals > 0, totals, 1)[:, None]), totals


def _merges(search: Search, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    for radius in (0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        yield merged(search.region, points, weights, radius)


def _trims(search: Search, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    for smallest in (3e-3, 1e-4, 1e-6, 1e-8):
        keep = weights >= smallest * weights.max()
        yield points[keep], weights[keep]


def _reductions(search: Search, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    """Carathéodory's reduction: shift weight in directions that no fit notices, until points run out of it."""
    features = [np.ones((1, len(points)))]
    for rivalry, rows, thetas, _ in search.criterion.terms(search.mixture):
        r, slopes = rivalry.slopes(points, rows[:200], thetas[:200], (), by_parameters=True)
        sizes = np.einsum("bnt,bnt,n->b", r, r, weights)[:, None] * np.einsum(
            "bntp,bntp,n->bp", slopes, slopes, weights
        )
        free = (rivalry.low < thetas[:200]) & (thetas[:200] < rivalry.high)
        distances = (r**2).sum(axis=2)
        features += [
            distances / (distances @ weights)[:, None],
            (np.einsum("bnt,bntp->bpn", r, slopes) / np.sqrt(sizes)[..., None])[free],
        ]
    table = np.nan_to_num(np.concatenate(features), posinf=0, neginf=0)
    for threshold in (1e-4, 1e-7):
        kept, shares = np.arange(len(points)), weights.copy()
        while len(kept) > 1:
            some = kept[: len(table) + 1]
            _, sizes, directions = np.linalg.svd(np.linalg.qr(table[:, some], mode="r"))
            if len(sizes) == len(some) and sizes[-1] > threshold * sizes[0]:
                break
            reach = np.where(np.abs(directions[-1]) > 1e-9, shares[some] / directions[-1], np.inf)
            first = np.abs(reach).argmin()
            shares[some] = (shares[some] - reach[first] * directions[-1]).clip(min=0)
            shares[some[first]] = 0
            kept = kept[shares[kept] > 0]
        yield points[kept], shares[kept]
