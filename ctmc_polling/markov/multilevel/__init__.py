"""The multilevel aggregation method for stationary vectors and Poisson equations."""
