"""The evaluator of a user's own Pyomo model."""
