"""From a rough train to one that is accurate enough: its rank, its caps and its clocks."""
