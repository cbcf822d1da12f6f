"""From the totals and samples of a stage to figures with intervals."""
