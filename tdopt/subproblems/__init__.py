"""The four subproblems, each a pure function that returns a Pyomo ConcreteModel.

Each file has a public builder that takes a problem, and the builder on arrays that it and the methods use.
Objectives and variables are scaled, so that a solver's tolerances mean the same in any units.
"""
