# The first commercial solver that is installed and licensed serves each role, and an open one
# the proof if there is none.
format: 1
roles:
  weights: [gurobi, xpress, mosek]
  fit:
    - knitro
    - {solver: gurobi, time_limit: 10}
    - {solver: xpress, time_limit: 10}
    - {solver: baron, time_limit: 10}
  point:
    - enumerate
    - {solver: baron, time_limit: 10}
    - {solver: gurobi, time_limit: 10}
    - {solver: xpress, time_limit: 10}
    - knitro
  full:
    - {solver: baron, time_limit: 10, gap: 1e-4}
    - {solver: gurobi, time_limit: 10, gap: 1e-4}
    - {solver: xpress, time_limit: 10, gap: 1e-4}
    - knitro
  proof: [baron, gurobi, maingo, scip, intervals]
