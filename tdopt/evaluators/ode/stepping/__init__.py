"""The program that takes a trajectory through its mesh, element by element.

It is written in the language of ``tdopt.symbolic.programs``: a *rule* is a function of CasADi symbols whose
arguments and results are named after the program's variables. ``integrator.py`` lists the shared ones.
"""
