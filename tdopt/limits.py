"""Limits on input, far above real use, so that a slip cannot exhaust time or memory."""

LATTICE_POINTS = 2_000_000
MESH_ELEMENTS = 2_000
MESH_POINTS = 10
PRIOR_ROWS = 200_000
FACTORS = 100
PARAMETERS = 200
