"""The figures of one approximation, and their errors."""
