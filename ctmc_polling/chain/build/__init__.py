"""From the dynamics and a region to the states and the generator."""
