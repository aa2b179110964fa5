"""From a PEtab problem, or a bare SBML file, to a commented problem file."""
