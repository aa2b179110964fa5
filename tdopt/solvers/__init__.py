"""Solvers: what each can do, how it is chosen, and how it is reached."""
