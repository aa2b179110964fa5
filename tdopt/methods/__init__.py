"""Algorithms that find a design, and the bounds that say how good it is."""
