"""Reading and writing users' files: text, YAML, tables and problems."""
