"""The numbers that steer the accuracy of the sparse method. docs/validation.md has the studies behind them."""

# The estimate of the truncation error
SAFETY = 4.0  # on the first-order estimate, which the true error has reached 0.9 of
EXCESS_TOL = 0.02  # of its one linear solve; the safety factor dwarfs this
SERVER_TOL = 1e-9  # of the server's own chain, whose drift is checked state by state anyway
MOST_PROVEN_STATES = 300_000  # the proof of a linear solve takes two more solves, which is a wait from here on

# The iteration
ITERATION_SHARE = 0.2  # of the tolerance; the truncation gets the rest
EDGE_RESOLUTION = 0.01  # times √tol: the error norm at which a mass of tol on the edge has two digits
LEAST_ITERATION_TOL = 5e-12  # gives a probability of 1e-15 four digits, and stays clear of rounding
START_SLOPE = 0.8  # of the guessed decay, so that the first vector errs towards a heavy tail
START_DEPTH = 25.0  # the most that it falls along one queue, in natural logarithms

# Choosing the next truncation
ERROR_PER_TAIL = 4.0  # the usual ratio of the error estimate to the weighted mass that is cut off
BLIND_GROWTH = 5.0  # for a cap beyond which no decay is in sight
FIRST_AIM = 0.5  # of the tolerance, since a chain that just misses it costs a whole round
AIM_AFTER_MISS = 1 / 3  # of the last aim

# The errors of single figures
EPOCH_LEVERAGE = 4.0  # both a law at an epoch and its normalisation can be off
UNKNOWN_FROM = 0.5  # a truncation error from which no first-order estimate holds
ROUNDING = 1e-13  # the relative error of a figure that sums a whole vector
