"""Exact designs: a whole number of runs at each point, on settings that a run sheet may hold."""
