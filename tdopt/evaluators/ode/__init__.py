"""The evaluator of ordinary differential equations, by Radau collocation.

A model's schedule cuts a run into segments, on which the rates are smooth, and a ``mesh`` cuts those into
elements. ``builder`` states the collocation equations of all elements in Pyomo. ``trajectories`` solves them
one element after the other, with the program in ``stepping``.
"""
