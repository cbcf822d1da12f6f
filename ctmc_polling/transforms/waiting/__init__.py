"""Waiting times that do not follow from the distributional form of Little's law."""
