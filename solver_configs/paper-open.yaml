# The paper's method and its table of parameters, on the default solvers.
# max_iterations is left unset: its default is the paper's 100, and 1000 for the VDM.
format: 1
settings:
  method: 2-adapt-md
  absolute_tolerance: 1e-5
  starts: 9
  screening: false  # every one of them goes to the solver
  regulariser: 1e-8
  inner_tolerance: 1e-5
  inner_max_iterations: 20
