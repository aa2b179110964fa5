# What pip installs with tdopt. In a list, the first solver that is capable and ready serves the role.
format: 1
roles:
  weights: highs
  fit: levenberg
  point: [enumerate, multistart]
  full: [highs, ipopt]
  proof: [intervals, maingo, scip]
