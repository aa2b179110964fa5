"""The version of tdopt."""

__version__ = "0.1.0"
