"""Model files, and the gallery."""
