"""The numbers that a result's plots are drawn from."""

from tdopt.results.curves.sampling import power_panels, sample_curves

__all__ = ["power_panels", "sample_curves"]
