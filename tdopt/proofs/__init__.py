"""Global bounds, which prove how good a design is."""
