"""The role ``point``: where the models lie farthest apart."""
