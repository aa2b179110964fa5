"""From a design to the laboratory and back: evaluate, plan, analyze."""
