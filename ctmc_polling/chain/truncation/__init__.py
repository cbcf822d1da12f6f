"""The error of a truncation, and the search for one that is large enough."""
