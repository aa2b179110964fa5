# Every subproblem as a Pyomo model on an open-source solver: Ipopt for fits, a global search for points.
format: 1
roles:
  weights: [highs, cbc, glpk]
  fit: [ipopt, levenberg]
  point:
    - enumerate
    - {solver: maingo, time_limit: 10}
    - {solver: scip, time_limit: 10}
    - multistart
  full: [highs, ipopt]
  proof: [maingo, scip, couenne]
