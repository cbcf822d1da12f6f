"""Units of time, and the durations that are converted to them."""
