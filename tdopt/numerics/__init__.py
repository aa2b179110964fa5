"""Numerical methods on plain arrays. Nothing here knows of models or designs."""
