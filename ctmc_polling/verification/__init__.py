"""Checks of formulas, and of the methods against each other."""
