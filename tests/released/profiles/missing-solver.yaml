# Names a program that is not there.
roles:
  weights: {solver: glpk, executable: absent/glpsol}
