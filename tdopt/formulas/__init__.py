"""Formulas and Python functions as people write them, turned into Pyomo expressions."""
