"""Disciplines with the branching property (Resing)."""
