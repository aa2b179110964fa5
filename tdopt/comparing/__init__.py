"""Problems, methods and profiles side by side."""
