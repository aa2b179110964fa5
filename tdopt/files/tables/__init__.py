"""Tables as people keep them, in CSV, text or Excel files."""
