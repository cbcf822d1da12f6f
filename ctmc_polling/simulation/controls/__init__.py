"""Control variates: sums whose mean is exactly 0, and which explain most of a run's noise."""
