# A global solver for every subproblem. Slow: the time limits hold for each solve.
format: 1
roles:
  weights: highs
  fit:
    - {solver: maingo, time_limit: 10}
    - {solver: scip, time_limit: 10}
  point:
    - enumerate
    - {solver: maingo, time_limit: 10}
    - {solver: scip, time_limit: 10}
  full:
    - {solver: highs, time_limit: 10}
    - {solver: scip, time_limit: 10, gap: 1e-4}
    - {solver: maingo, time_limit: 10, gap: 1e-4}
  proof: [maingo, scip]
