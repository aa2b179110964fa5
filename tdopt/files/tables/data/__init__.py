"""Tables of measurements, in the layouts that laboratories use."""
