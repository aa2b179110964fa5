"""The role ``fit``: each rival's best parameters for a design."""
