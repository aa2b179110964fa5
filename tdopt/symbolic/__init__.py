"""Translating Pyomo expressions into other algebras, and compiling them."""
