format: 1
extends: default
settings:
  method: 2-adapt-md
  tolerance: 1e-5
  absolute_tolerance: 1e-5
  max_iterations: 50
  time_limit: 60
  starts: 4
  regulariser: 1e-8
  inner_tolerance: 1e-6
  inner_max_iterations: 10
  proof: false
  proof_time: 20
