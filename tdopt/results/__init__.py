"""What a solve gives back, how it is saved, and what it says."""
