format: 1
factors:
  S: [0, 30]
  I: {levels: [0, 5, 10]}
  T: {range: [1, 2], step: 0.1}
constraints:
  - S + 2*I <= 45
  - 1 <= S*(1 + I) <= 300
  - T >= 1.1
criterion: T
combine: sum
noise:
  family: normal
  sd: {v: 0.01 + 0.05*mean, w: 0.02}
start:
  - {point: {S: 2, I: 0, T: 1.5}, weight: 1}
  - {point: {S: 20, I: 5, T: 2}, weight: 3}
models:
  competitive:
    parameters: {V: 7, K: {value: 4}, Ki: {value: 2.5, bounds: [1, 40]}}
    define:
      apparent: K*(1 + I/Ki)
    responses:
      v: V*S/(apparent + S)
      w: exp(-T) + log(T) + ln(T) + log10(T) + sqrt(T) + abs(T) + T**2 + pi + π + 2×T² − T÷2·1e-3
  noncompetitive:
    parameters: {V: [1, 20], K: [1, 20], Ki: {bounds: [1, 40]}}
    responses:
      v: V*S/((K + S)*(1 + I/Ki))
      w: sin(T) + cos(T) + tan(T/4) + asin(T/4) + acos(T/4) + atan(T) + sinh(T) + cosh(T) + tanh(T)
