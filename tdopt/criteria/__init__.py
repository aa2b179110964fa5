"""The value of a design: references, rivals, their distance and its derivatives."""
