"""Ways to draw from a model's posterior."""
