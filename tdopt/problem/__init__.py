"""Values that describe a problem: factors, models, noise, comparisons and designs."""
