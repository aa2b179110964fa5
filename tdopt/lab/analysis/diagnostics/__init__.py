"""What may be wrong with the data or the fits, beside the verdict."""
