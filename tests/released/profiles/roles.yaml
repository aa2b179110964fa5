# The first solver of each role comes with tdopt, so the later ones are read and never run.
format: 1
extends: settings.yaml
roles:
  weights:
    - solver: highs
      time_limit: 30
      gap: 1e-7
      threads: 1
      options: {presolve: "on"}
    - {solver: glpk, executable: bin/glpsol}
    - cbc
    - mosek
    - {solver: my_lp, interface: pyomo, capabilities: {degree: linear}}
    - {solver: my_qp, interface: pyomo, capabilities: {degree: quadratic}}
  fit:
    - levenberg
    - scipy
    - ipopt
    - knitro
    - solver: my_nlp
      interface: ampl
      executable: my_nlp
      capabilities:
        degree: nonlinear
        global: false
        integer: true
        equations: false
        functions: [exp, log, sqrt, power]
  point: [enumerate, multistart, couenne, baron, gurobi, xpress]
  full: {solver: highs}
  proof: [scip, maingo]
