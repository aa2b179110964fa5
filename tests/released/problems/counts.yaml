factors:
  t: [0.1, 5]
criterion: KL
noise: {family: poisson}
mesh: {scheme: backward, elements: 20}
models:
  second order:
    time: t
    states:
      A: {initial: 10, rate: -0.1*A^2}
  first order:
    parameters: {k: [0.01, 2]}
    responses: {A: 10*exp(-k*t)}
