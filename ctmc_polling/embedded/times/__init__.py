"""Laws of time as weights on a grid, and races between them."""
