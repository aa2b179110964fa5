"""``plan``: whole numbers of runs, their power, and the run sheet."""
