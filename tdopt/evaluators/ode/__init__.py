"""The evaluator of ordinary differential equations, by Radau collocation."""
