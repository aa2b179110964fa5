"""Every distance as a sum of squares, so that one least-squares method serves all noise families."""

from tdopt.criteria.residuals.run import Residuals

__all__ = ["Residuals"]
