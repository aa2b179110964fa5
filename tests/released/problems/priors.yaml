format: 1
candidates: ../tables/candidates.csv
constraints: x <= 4
start: ../tables/design.csv
criterion: KL
combine: maximin
noise: {family: gamma, shape: 10 + x}
models:
  modified:
    parameters: {V: 1, K: 1, F: 0.1}
    prior: ../tables/prior.csv
    responses: {y: V*(2 + x)/(K + 2 + x) + F*x}
  hill:
    parameters: {V: 1, K: 1, n: 2}
    prior:
      distributions:
        V: {normal: [1, 0.05]}
        K: {lognormal: [1, 0.2]}
        n: {uniform: [1.5, 2.5]}
      samples: 8
      seed: 3
    responses: {y: V*(2 + x)^n/(K^n + (2 + x)^n)}
  plain:
    parameters: {V: [0.001, 5], K: [0.001, 5]}
    responses: {y: V*(2 + x)/(K + 2 + x)}
comparisons:
  - {reference: modified, rival: plain, weight: 2}
  - {reference: hill, rival: plain, weight: 1}
