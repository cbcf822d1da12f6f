"""The sparse method: a truncated Markov chain, built and solved whole."""
