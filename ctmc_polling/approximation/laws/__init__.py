"""The laws of a solution, from the raw figures and the error estimates of any solver."""
