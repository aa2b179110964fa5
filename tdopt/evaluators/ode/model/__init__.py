"""An ODE model made ready for integration: its formulas, their slopes, and the moments that cut a run."""
