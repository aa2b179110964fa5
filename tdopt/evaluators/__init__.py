"""Models compiled to give their responses and slopes at many rows at once."""
