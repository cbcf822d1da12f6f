"""The simulator of models with customers."""
