format: 1
candidates:
  - {A0: 1, t: 1}
  - {A0: 1, t: 4}
  - {A0: 0.5, t: 8}
criterion: KL
noise: {family: lognormal, sd: 0.1}
mesh: {scheme: radau, elements: 4, points: 2}
models:
  second order:
    parameters: {k: 0.7}
    time: t
    states:
      A: {initial: A0, rate: -k*A^2}
      B: {initial: 0, rate: k*A^2}
    responses: {yield: B/A0}
  first order:
    parameters: {k: [0.01, 2]}
    responses: {yield: 1 - exp(-k*t)}
