# A drug is taken by mouth every 12 hours for three days. Does its elimination saturate?
# Each subject gets one dose level and gives four blood samples, the first while the drug is being absorbed.
# The drug and its numbers are made up.
name: Saturable against linear elimination, after repeated oral doses
factors:
  dose: {levels: [50, 100, 200]}
  t: {range: [0.5, 84], step: 0.5, samples: 4, spacing: 1}
units: {dose: mg, t: h, conc: mg/L, ka: 1/h, V: L, CL: L/h, Vmax: mg/h, Km: mg/L}
constraints: [t_1 <= 2]
criterion: KL
noise: {family: lognormal, sd: 0.2, correlation_time: 2}
models:
  saturable:
    parameters:
      ka: {value: 1, bounds: [0.3, 4]}
      V: {value: 40, bounds: [10, 120]}
      Vmax: {value: 100, bounds: [10, 1000]}
      Km: {value: 25, bounds: [1, 300]}
    time: t
    define: {C: body/V}
    states:
      gut: {initial: 0, rate: -ka*gut}
      body: {initial: 0, rate: ka*gut - Vmax*C/(Km + C)}
    doses:
      - {state: gut, amount: dose, time: 0, every: 12, count: 6}
    responses: {conc: C}
  linear:
    parameters: {ka: [0.3, 4], V: [10, 120], CL: [0.5, 10]}
    time: t
    define: {C: body/V}
    states:
      gut: {initial: 0, rate: -ka*gut}
      body: {initial: 0, rate: ka*gut - CL*C}
    doses:
      - {state: gut, amount: dose, time: 0, every: 12, count: 6}
    responses: {conc: C}
