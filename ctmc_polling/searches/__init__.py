"""Searches over a family of models: for the best setting, and for a counterexample to a formula."""
