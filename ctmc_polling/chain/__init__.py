"""The route from a model to results through a truncated Markov chain."""
