"""A model's Pyomo block, its mesh, and the compiled evaluators made from it."""
