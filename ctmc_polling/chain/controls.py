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

# Reading a tail: two windows side by side, as clear of both the bulk and the edge as a cap allows
WINDOW_START = 0.38  # of the cap
WINDOW_WIDTH = 0.2
LEAST_FALL = 0.2  # of the log-probability from one window to the next, to count as a decay

# Choosing the next truncation
ERROR_PER_TAIL = 4.0  # the usual ratio of the error estimate to the weighted mass that is cut off
BLIND_GROWTH = 5.0  # for a cap beyond which no decay is in sight
FIRST_AIM = 0.5  # of the tolerance, since a chain that just misses it costs a whole round
AIM_AFTER_MISS = 1 / 3  # of the last aim

# The errors of single figures
COMPANION_RATIO = 20.0  # how many times less accurate the smaller chain is meant to be
COMPANION_SAFETY = 3.0  # on the error that this ratio predicts
SETTLED_SHARE = 0.2  # of a probability; one that the smaller chain moves by more may be wrong by any factor
SHARP_ENOUGH = 1e-9  # the relative error of a bounded figure that is not worth a smaller chain
# The smaller chain may leave a figure alone by chance, so these shares of the lengths' relative errors are added.
MEAN_FLOOR = 0.3
MOMENT_FLOOR = 0.15  # that of a higher moment is overstated by its order too
TRANSFORM_FLOOR = 0.05  # of the error that holds for any point
DURATION_FLOOR = 0.03  # the same for the distribution of a time, which two caps can move in opposite ways
SLOW_SHARE = 0.25  # of a cap; a tail that decays over more is one that the smaller chain does not see
EXTRAPOLATION_SAFETY = 2.0  # on the length over which a tail decays beyond its cap
EPOCH_LEVERAGE = 4.0  # both a law at an epoch and its normalisation can be off
DURATION_LEVERAGE = 20.0  # a time also feels the truncation while it runs
UNKNOWN_FROM = 0.5  # a truncation error from which no first-order estimate holds
ENTRYWISE_SAFETY = 100.0  # on the mean relative error of an elimination, for its worst entry
SPREAD_ROUNDING = 1e-12  # of a second moment: an error in a variance that is no reason to grow or to refuse
ROUNDING = 1e-13  # the relative error of a figure that sums a whole vector

# Growing for a question
GROWTH_RESERVE = 3.0  # a new chain is this much more accurate than the question seems to need
BLIND_STEP = 1e4  # the gain in accuracy for a figure that has no digit yet, and so tells nothing of its need
MOST_GROWTHS = 8
