# A culture starts in 1 L and is fed a solution of 100 g/L of substrate. Does much substrate inhibit its growth?
# The feed rate can be changed twice, and the vessel holds 1.5 L. The organism and its numbers are made up.
name: Substrate inhibition (Haldane) against Monod growth, in a fed-batch reactor
factors:
  S0: {range: [1, 10], step: 0.5}
  feed: {range: [0, 0.08], step: 0.005, switches: [4, 8]}
  t: {samples: [2, 4, 6, 8, 10, 12]}
units: {S0: g/L, feed: L/h, t: h, biomass: g/L, substrate: g/L, mu_max: 1/h, Ks: g/L, Ki: g/L}
constraints: [4*(feed_1 + feed_2 + feed_3) <= 0.5]
noise:
  sd: {biomass: 0.1 + 0.05*mean, substrate: 0.2 + 0.05*mean}
models:
  haldane:
    parameters:
      mu_max: {value: 0.4, bounds: [0.1, 1]}
      Ks: {value: 1, bounds: [0.01, 10]}
      Ki: {value: 150, bounds: [5, 1000]}
      Y: {value: 0.5, bounds: [0.2, 0.8]}
    time: t
    define: {mu: mu_max*S/(Ks + S + S^2/Ki)}
    states:
      X: {initial: 0.5, rate: mu*X - feed/V*X}
      S: {initial: S0, rate: -mu*X/Y + feed/V*(100 - S)}
      V: {initial: 1, rate: feed}
    responses: {biomass: X, substrate: S}
  monod:
    parameters: {mu_max: [0.1, 1], Ks: [0.01, 10], Y: [0.2, 0.8]}
    time: t
    define: {mu: mu_max*S/(Ks + S)}
    states:
      X: {initial: 0.5, rate: mu*X - feed/V*X}
      S: {initial: S0, rate: -mu*X/Y + feed/V*(100 - S)}
      V: {initial: 1, rate: feed}
    responses: {biomass: X, substrate: S}
