name: Three enzyme preparations differ in activity. Does Km differ too?
factors: {S: [5, 400], prep: {levels: [fresh, frozen, dried]}}
units: {S: µM, V: µM/s, K: µM}
noise: {sd: 0.1}
models:
  own_km:
    parameters:
      V: {by: prep, value: {fresh: 3.5, frozen: 3, dried: 4}}
      K: {by: prep, value: {fresh: 50, frozen: 65, dried: 45}}
    responses: {v: V*S/(K + S)}
  shared_km:
    parameters: {V: {by: prep, bounds: [1, 10]}, K: [5, 300]}
    responses: {v: V*S/(K + S)}
