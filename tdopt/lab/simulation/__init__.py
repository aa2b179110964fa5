"""What the models predict, and measurements as the laboratory might return them."""
