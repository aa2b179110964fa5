"""Lower bounds on fits that are linear least squares, and so need no search."""

import numpy as np

from tdopt.criteria.fits import LocalFits
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.proofs.intervals.curves import ROUNDING


def convex_bounds(rival: Rival, points: Array, weights: Array, best: LocalFits) -> Array:
    """For each fit, the better of two bounds on |r + J (θ - best)|² over the parameters' box.

    The sum lies above its tangent plane at the best fit, which serves where a parameter is on a bound. It
    also lies above its minimum without bounds, the part of r outside the span of J, which serves where the
    box is so wide that the tangent's rounding would count.
    """
    if not len(rival.low):
        return best.values.copy()
    r, slopes = rival.linearised(points, rival.targets(points), best.thetas)
    root = np.sqrt(weights)[:, None]
    r = (r * root).reshape(rival.size, -1)
    slopes = (slopes * root[..., None]).reshape(*r.shape, -1)

    gradient, sizes = 2 * (r[:, None] @ slopes)[:, 0], 2 * (abs(r[:, None]) @ abs(slopes))[:, 0]
    descent = np.minimum(gradient * (rival.low - best.thetas), gradient * (rival.high - best.thetas))
    tangent = (r**2).sum(axis=1) + (descent - ROUNDING * sizes * (rival.high - rival.low)).sum(axis=1)

    # Where J lacks rank, Q spans more than J does, which can only lower the bound.
    basis = np.linalg.qr(slopes)[0]
    outside = r - (basis @ (basis.mT @ r[..., None]))[..., 0]
    return np.minimum(np.fmax(tangent, (outside**2).sum(axis=1)), best.values)
