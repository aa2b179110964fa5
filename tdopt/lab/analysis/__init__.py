"""``analyze``: fitting the models to measurements, and the verdict."""
