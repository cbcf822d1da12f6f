"""The numbers that decide when the multilevel method stops, and when its error estimate is reliable."""

# Stopping
SAFETY = 3  # on the size of a correction, times the amplification that GMRES has seen
LEAST_GAIN = 100  # by which corrections must have fallen before they measure the error
LOOSEST = 1e-5  # of the tolerances. Above it, a slow error may not yet stand out among the fast ones.
AIM = 0.8  # of the tolerance, so that the exact residual after a restart seldom just misses it
LINEAR_AIM = 0.7  # the same for a Poisson solve
ROUNDING_FLOOR = 5  # in units of rounding: the least error that is claimed
NOISE_FLOOR = 30  # a correction below this is rounding itself
STIFF_FLOOR = 100  # what a nonlinear cycle may change by rounding

# Stalling
LEAST_REDUCTION = 3  # of the best correction, by a restart that makes progress
MOST_STALLS = 4  # restarts in a row without that, before the levels are chosen again
MOST_LINEAR_STALLS = 8
MOST_LINEAR_RESTARTS = 30
LONG_RESTARTS_FROM = 6

# Updating the coarse operators
ROUGH_START = 0.03  # how far plain sweeps go before GMRES, where they need no coarser level
SETTLED_SHIFT = 0.2  # of the probabilities in one nonlinear cycle, from which GMRES has weights of the right size
MOST_SETTLING_CYCLES = 12
MOST_DRIFT = 0.01  # of the iterate since the last update
FAR_CORRECTION = 1e-2  # above this the operators are the bottleneck, so a restart ends at the next gain
FAR_GAIN = 1000
NONLINEAR_CHANGE = 0.1  # after a larger one, a nonlinear cycle mends the states that it has made too small
