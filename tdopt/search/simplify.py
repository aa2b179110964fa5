"""Making a design as small as its value allows."""

from collections.abc import Iterator

import numpy as np

from tdopt.criteria.fits import FittedDesign, Mixture
from tdopt.evaluators.region import Region
from tdopt.numerics.arrays import Array, on_bounds
from tdopt.roles.point.peaks import distinct
from tdopt.search.state import Search

#: The radii, as shares of each range, and the weights, as shares of the largest, that are tried in turn.
_RADII, _LIGHT = (0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6), (3e-3, 1e-4, 1e-6, 1e-8)
#: An unfinished design may lose this share of its gap, counting a gap of at most a hundredth of its value.
_LOSS = 0.05
#: A simpler design's fit is abandoned below this share of the value, since it is rejected anyway.
_HOPELESS = 0.98
#: Points are the same within this share of each range, and alike if their features agree to the second share.
_SAME, _ALIKE = 1e-4, 1e-7
#: A factor is tried at one setting if that costs the mixed distance less than this share.
_FLAT = 1e-3
#: Singular values of the features below these shares of the largest are tried as 0 in turn.
_DEPENDENT = (1e-4, 1e-7)


def tidy(search: Search) -> None:
    """Merge near points and drop needless ones, wherever a new fit shows that the value holds."""
    best = search.best
    points, weights = best.points[best.weights > 0], best.weights[best.weights > 0]
    search.best = search.criterion.fit(points, weights, best.local_fits)
    least = max(best.value - search.negligible, min(best.value, search.upper - search.slack))
    least = least if search.closed else best.value - _LOSS * min(search.gap, 0.01 * best.value)
    for _ in range(3):
        size = len(search.best.weights)
        for simplify in (_flattenings, _merges, _trims, _reductions):
            tried = len(search.best.weights)
            for points, weights in simplify(search, search.best.points, search.best.weights):
                if len(weights) not in (tried, len(search.best.weights)):
                    tried = len(weights)
                    fit = search.fitter.fit(
                        points,
                        weights / weights.sum(),
                        [search.best.local_fits, search.mixture.by_rival],
                        "warm",
                        beside=search.best,
                        rejected=_HOPELESS,
                    )
                    if fit.value >= least:
                        search.best = fit
                        break
        if len(search.best.weights) == size:
            return


def merged(
    region: Region, points: Array, weights: Array, radius: float, graded: bool = True
) -> tuple[Array, Array]:
    """Points within ``radius`` of a heavier one replaced by their common centre."""
    order = np.argsort(-weights, kind="stable")
    leaders, groups = np.unique(distinct(region, points[order], radius, graded), return_inverse=True)
    if len(leaders) == len(points):
        return points, weights
    heads, totals = points[order][leaders], np.bincount(groups, weights[order])
    offsets = np.zeros(heads.shape)
    np.add.at(offsets, groups, weights[order, None] * (points[order] - heads[groups]) / region.width)
    return region.moved(heads, offsets[:, region.moving] / np.where(totals > 0, totals, 1)[:, None]), totals


def trimmed(points: Array, weights: Array, smallest: float) -> tuple[Array, Array]:
    """The design without the points that weigh less than ``smallest`` times the heaviest."""
    keep = weights >= smallest * weights.max()
    return points[keep], weights[keep] / weights[keep].sum()


def unlike(search: Search, mixture: Mixture, points: Array, weights: Array) -> tuple[Array, Array]:
    """The design with one point for all that the fits cannot tell apart, as when a factor has no effect."""
    order = np.argsort(-weights, kind="stable")
    table = _features(search, mixture, points[order], weights[order])[:50].T
    alike = np.abs(table[:, None] - table).max(axis=2) <= _ALIKE * np.abs(table).max(axis=1)
    leaders, groups = np.unique(alike.argmax(axis=1), return_inverse=True)
    return points[order][leaders], np.bincount(groups, weights[order])


def _features(search: Search, mixture: Mixture, points: Array, weights: Array) -> Array:
    """All that the fits see of each point (feature, point): its weight, distances and their gradients."""
    features = [np.ones((1, len(points)))]
    for rival, rows, thetas, _ in search.criterion.terms(mixture):
        rows, thetas = (each[:: 1 + len(each) // 200] for each in (rows, thetas))
        r, slopes = rival.slopes(points, rows, thetas, (), by_parameters=True)
        distances = (r**2).sum(axis=2)
        values = (distances @ weights)[:, None]
        sizes = np.sqrt(values * np.einsum("bntp,bntp,n->bp", slopes, slopes, weights))
        gradients = np.einsum("bnt,bntp->bpn", r, slopes) / sizes[..., None]
        features += [distances / values, gradients[~on_bounds(thetas, rival.low, rival.high)]]
    return np.nan_to_num(np.concatenate(features), posinf=0, neginf=0)


def flattened(search: Search, points: Array, weights: Array, loss: float = 0.0) -> tuple[Array, Array] | None:
    """The design with one setting for each factor that the bound ignores. None if there is none."""
    criterion, flat, changed = search.criterion, points.copy(), False
    if points.shape[1] == 1 or search.region.space.candidates is not None:
        return None
    least = criterion.sensitivity(points, search.mixture) @ weights - max(
        search.slack, 0.1 * search.gap, loss
    )
    for axis in np.flatnonzero(np.ptp(points, axis=0)):
        trial = flat.copy()
        trial[:, axis] = points[weights.argmax(), axis]
        if (
            search.region.contains(trial).all()
            and criterion.sensitivity(trial, search.mixture) @ weights >= least
        ):
            flat, changed = trial, True
    return merged(search.region, flat, weights, _SAME) if changed else None


def _flattenings(search: Search, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    if len(points) > 3 and (design := flattened(search, points, weights, _FLAT * search.best.value)):
        yield design
        yield merged(search.region, *design, 1e-2, graded=False)
    crowded = len(points) > 2 + 2 * sum(len(rival.low) for rival in search.criterion.rivals)
    for axis in search.region.moving if crowded else ():
        trial = points.copy()
        trial[:, axis] = points[weights.argmax(), axis]
        if search.region.contains(trial).all():
            yield merged(search.region, trial, weights, _SAME)


def _merges(search: Search, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    for radius in _RADII:
        for graded in (False, True):
            design = merged(search.region, points, weights, radius, graded)
            if len(design[1]) == len(weights) and not graded:
                return
            yield design


def _trims(search: Search, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    for smallest in _LIGHT:
        yield trimmed(points, weights, smallest)


def _reductions(search: Search, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    """Carathéodory's reduction: shift weight in ways that no fit notices, until points run out of it."""
    table = _features(search, search.mixture, points, weights)
    for threshold in _DEPENDENT:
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


def shifted_to(
    fit: FittedDesign, points: Array, share: float, weights: Array | None = None
) -> tuple[Array, Array]:
    """The design of ``fit`` with ``share`` of its weight on ``points``: by ``weights``, or evenly."""
    merged, places = np.unique(np.concatenate([fit.points, points]), axis=0, return_inverse=True)
    weights = np.full(len(points), 1 / max(len(points), 1)) if weights is None else weights
    return merged, np.bincount(places.ravel(), np.r_[(1 - share) * fit.weights, share * weights])
