"""T-optimal designs: the experiments that tell rival models apart best."""
