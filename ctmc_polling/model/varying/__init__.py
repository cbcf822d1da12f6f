"""A model's parameters by name, and models in which they differ."""
