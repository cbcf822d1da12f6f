"""The numbers that steer the tensor train. docs/validation.md has the studies behind them."""

METHOD = "tensor-train"

# The norm of a sector
SEEN_CHANCE = 1e-4  # a rarer length takes its weight from the site's law, since a low rank gives it no digits
SITE_SHARE = 0.25  # of the site's own law, beside what is seen in the sector
LEAN = 1.2  # on the regression of a length on the side's work; too heavy a weight is the lesser harm
MOST_LEAN = 1.5  # the largest logarithm by which that work changes a weight
CROWDED_LEANING = 0.65  # on both, for a limited queue among dozens; at 1, 32 such queues diverge at 0.8 of their load

# Widening a basis
PROBING_RATES = 0.3, 30.0  # of the Laplace transforms that widen it, over the sector's mean duration
OWN_INFLOW = 0.1  # the weight of a sector's own vectors, beside what flows into it

# The solve at one site
REDUCTION = 1e-2  # of its residual; the next round does better at once than a tighter solve would
MIDDLE_REDUCTION = 1e-4  # the same in the middle, whose solve settles the slow mode for the whole way out
PAIR_REDUCTION = 1e-3  # the same of two queues, whose way out is one site
ACCURACY_PER_CHANGE = 0.02  # the error that it may leave, over the change of the round before
ACCURACY_SHARE = 0.1  # the same over tol, if that is more
GAP_RECOVERY = 1.5

# The weights of a site
HEAVINESS = 0.7  # the power of its true decay; at 0.9 a train of high rank diverges
TOTAL_POWER = 3.2  # of the share of the critical load: the least decay, or the total's tail has no finite norm
# So many queues get that floor whole, and more share it: a low rank diverges under weights that overstate the total.
FLOORED_QUEUES, FLOORED_PER_RANK = 16, 1.3
ROUGH_CHANGE = 0.2  # of the last round, above which the weights are no lighter than the first guess
TRUSTED_PER_CHANGE = 0.01  # times the last change: the share of P(N > 0) down to which a probability has digits
TRUSTED_SHARES = 1e-11, 1e-4

# The rounds
QUEUES_PER_SEGMENT = 4  # 64 queues diverge with 8
FIRST_RANK = 8
RANK_GROWTH = 1.32  # a round then costs about as much as all before it, and gains about a factor 5
LAST_SHARE = 0.1  # times tol and the gap: bases that end at a smaller share of the solution are large enough
FIRST_DEGREE = 2
DEGREE_GROWTH = 1.25
MOST_DEGREE = 90  # a rare time in which 300 customers come needs 75 for six digits
FEW_QUEUES = 4  # up to which a round is so cheap that the clocks improve in every one
NEAR_THE_END = 20  # times tol: a change from which the clocks improve with every round
SETTLED = 100  # times tol: a change from which a mass on the edge is no longer taken for noise
MOST_CAP_GROWTH = 2.5
MOST_BLIND_GROWTH = 1.4  # while that mass has no digits
CUT_SHARE = 0.1  # of tol, for the caps
LONGEST_ROUND = 900.0  # in nominal seconds of one core; beyond this a simulation is the better way
PATIENCE = 4  # rounds without progress
LEAST_PROGRESS = 1.5

# The error
SAFETY = 2.0  # on the change in the last round
LEAST_CONTRACTION = 0.03  # a change that fell by more may have done so by chance
LEAST_TIMED_CONTRACTION = 0.4  # beside a timer the error of the clocks changes its sign, and may rest for a round
CUT_SAFETY = 4.0  # on what an M/M/1 queue with the same tail would lose
ROUNDING = 2e-13  # relative, for a visit about as long as a service

# The errors of single figures
FLOOR = 0.5  # of the means' relative error, since a figure may stay the same from one round to the next by chance
EPOCH_LEVERAGE = 4.0  # both a law at an epoch and its normalisation can be off
DURATION_LEVERAGE = 10.0  # a time also feels the caps while it runs
JOINT_LEVERAGE = 10.0  # of the means' error, for the mean of any function that is at most 1
CORNER_SAFETY = 3.5  # a further factor for a distribution with corners, whose error falls slowly with the degree
