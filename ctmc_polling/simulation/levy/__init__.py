"""The simulator of models with Lévy input."""
