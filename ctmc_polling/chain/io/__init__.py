"""Saved solutions, and exports for other tools."""
