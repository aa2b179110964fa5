# Small enough to prove at once: the space is finite, and the rival linear in its parameters.
$schema: problem.schema.json
format: 1
name: A parabola against a line
factors:
  x: {levels: [-1, -0.5, 0, 0.5, 1]}
noise: {sd: 0.5}
models:
  parabola:
    parameters: {c: {value: 1, bounds: [0.1, 5]}}
    responses: {y: c*x^2}
  line:
    parameters: {a: [-2, 2], b: [-2, 2]}
    responses: {y: a + b*x}
