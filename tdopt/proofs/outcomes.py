"""The ways in which an attempt at a proof can end without one."""

from tdopt.criteria.fits import RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array


class Unproved(Exception):
    """The argument says why there is no proof."""


class OutOfTime(Unproved):
    """The budget is spent, or would be in vain. The argument, if any, says what would help."""


class Refuted(Exception):
    """The proof has found a better fit or a higher point, which the search now holds."""


class BetterFit(Exception):
    """Parameters that beat the best fits of ``rival``, for some of its rows."""

    def __init__(self, rival: Rival, fits: RivalMixture) -> None:
        self.rival, self.fits = rival, fits


class HigherPeak(Exception):
    """A point, as the one row of ``points``, where the mixture's distance beats the upper bound."""

    def __init__(self, points: Array, height: float) -> None:
        self.points, self.height = points, height
