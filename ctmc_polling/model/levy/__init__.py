"""Models with Lévy input, which have work but no customers."""
