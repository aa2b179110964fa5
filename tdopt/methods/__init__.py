"""The algorithms that find a design, one to a file."""
