"""The runs that can be made, as arrays: where they lie, in which order they are sampled, what they cost."""

from tdopt.evaluators.region.region import Region

__all__ = ["Region"]
