"""What every method's summary shares, which is its totals and its quantiles, and the wide layout of a sweep."""
