"""The likelihood of measurements: in every noise family, censored or correlated."""

from tdopt.lab.analysis.likelihood.statistics import Likelihood

__all__ = ["Likelihood"]
