"""The questions that a train answers, and their errors."""
