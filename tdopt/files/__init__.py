"""Reading and writing problems, profiles, tables and results."""
