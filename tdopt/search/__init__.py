"""What all methods share: the settings, the best design so far and the bound on the optimum."""
