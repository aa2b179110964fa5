factors:
  x: [0, 1]
criterion: KL
noise: {family: bernoulli}
start:
  - {point: {x: 0}}
  - {point: {x: 1}}
models:
  rising:
    responses: {p: 0.2 + 0.5*x}
  flat:
    parameters: {a: [0.1, 0.9]}
    responses: {p: a}
comparisons:
  - {reference: rising, rival: flat}
