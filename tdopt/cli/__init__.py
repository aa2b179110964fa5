"""The command line."""

from tdopt.cli.app import main

__all__ = ["main"]
