"""Numerical inversion of PGFs and LSTs."""
