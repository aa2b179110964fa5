"""Models in SBML, the Systems Biology Markup Language, turned into ordinary ODE models.

``xml_text`` vets a file, ``document`` lets libSBML read and flatten it, ``content`` copies out what it says,
``equations`` and ``events`` write that as formulas, and ``joining`` adds the user's own for ``model``.
"""
