"""What every method's summary shares, which is its totals and its quantiles."""
