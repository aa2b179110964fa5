"""Measurements of speed, accuracy and memory. docs/benchmarks.md has the method and the figures."""
