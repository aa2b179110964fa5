# The paper's settings on the paper's solvers, each of which needs a licence.
format: 1
extends: paper-open
roles:
  weights: mosek
  fit: knitro
  point: [enumerate, baron]
  full: [mosek, baron]
  proof: baron
