# Stops at a limit.
settings: {method: vdm, max_iterations: 1}
