"""Each role's subproblem on arrays, solved by whichever backend was chosen for it."""
