# Every subproblem on an open-source solver: Ipopt for fits, a global search for points. Ipopt takes the
# points that MAiNGO cannot, such as those of ODE models, where no global search closes its gap.
format: 1
roles:
  weights: [highs, cbc, glpk]
  fit: [ipopt, levenberg]
  point:
    - enumerate
    - {solver: maingo, time_limit: 10, nodes: 3000}  # A quick look for other peaks; the proof goes on longer.
    - ipopt
    - multistart
  full: [highs, ipopt]
  proof: [maingo, scip, couenne]
