"""Whether a truncation hides a regime in which the queues do not drift down.

The stationary law cannot tell: such a regime may be entered once in 1e24 cycles. So the chain is started just
beyond all its thresholds, and the arrivals that the truncation then turns away are counted. Where the queues drift
down all the way from the caps, that number falls geometrically as the caps grow. Where they do not, it is at least
about 1, since length plus losses is then a submartingale.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.approximation.region import capacities
from ctmc_polling.chain.build.generator import generator_of
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.truncation.accuracy import contributions_of, find_losses
from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.generators import off_diagonal, reachable
from ctmc_polling.markov.stationary_solver import StationarySolver
from ctmc_polling.markov.subgenerator import Solver, SubGenerator
from ctmc_polling.model.regimes import has_one_regime, threshold_levels

MOST_LOSSES = 0.05  # well below the 1 of a regime without drift
POTENTIAL_TOL = 1e-7  # the losses from the edge itself can be 1e5 times those that are looked for
CONTRIBUTION_TOL = 0.01  # it only chooses the caps that grow
# A phase with less than this share of its likeliest sibling's time is no start: it ends, however long it lasts.
LEAST_PHASE_SHARE = 0.01


class Escape(NamedTuple):
    """Evidence that the truncation is too small, whatever the stationary law says."""

    losses: float  # from the worst start; infinite if they could not be counted
    contributions: np.ndarray  # the share of each queue's cap, and last that of the total
    lengths: np.ndarray  # the mean lengths at which the total turns arrivals away


def find_escape(chain: StateSpace, solver: StationarySolver) -> Escape | None:
    model, region = chain.model, chain.region
    if has_one_regime(model) or not (losses := find_losses(chain)):
        return None
    is_fed = chain.tables.arrival_rates.any(axis=0)
    levels = threshold_levels(model) * is_fed
    is_cut = np.isin(np.arange(len(levels)), [loss.queue for loss in losses])
    uncounted = Escape(math.inf, np.append(is_cut, False) / is_cut.sum(), levels)
    if (region.caps < np.minimum(levels, capacities(model))).any() or region.weights @ levels > region.total:
        return uncounted

    rates = np.zeros(chain.states)
    for loss in losses:
        rates[loss.states] += loss.rates
    starts = _starts(chain, solver.pi, levels)
    count = _until_settled if solver.report.method == Gth.name else _beyond_stationary
    try:
        counts, times_from = count(chain, solver, rates)
        worst = starts[counts[starts].argmax()]
        if counts[worst] <= MOST_LOSSES:
            return None
        times = np.abs(times_from(1.0 * (np.arange(chain.states) == worst)))
    except ConvergenceError:
        return uncounted
    harms = [times[loss.states] * loss.rates for loss in losses]
    at_total = np.zeros(chain.states)
    for loss, harm in zip(losses, harms, strict=True):
        at_total[loss.states] += harm * ~loss.at_cap
    lengths = at_total @ chain.lengths / at_total.sum() if at_total.any() else levels
    return Escape(float(counts[worst]), contributions_of(chain, losses, harms), lengths)


def _beyond_stationary(chain: StateSpace, solver: StationarySolver, rates: np.ndarray) -> tuple[np.ndarray, Solver]:
    """The losses from each state beyond their stationary rate, and the map from a start to its times likewise."""
    counts = solver.right_poisson(rates, POTENTIAL_TOL, uniformly=True)
    return counts, lambda start: solver.left_poisson(start, CONTRIBUTION_TOL)


def _until_settled(chain: StateSpace, solver: StationarySolver, rates: np.ndarray) -> tuple[np.ndarray, Solver]:
    """The same until the system is empty or in its busiest state, so that a long stay near empty does not count.

    Only a chain that needed elimination can have such a stay.
    """
    jumps = off_diagonal(generator_of(chain))
    leaving = jumps.sum(axis=1)
    is_settled = chain.lengths.max(axis=1) == 0
    is_settled |= ~reachable(jumps, is_settled)  # no start leads there, and some such states cannot be left
    is_settled[np.argmax(solver.pi * leaving)] = True
    onward = sp.csr_array(sp.diags_array(1.0 * ~is_settled) @ jumps)
    solve = SubGenerator(onward).eliminated(is_settled * np.where(leaving > 0, leaving, 1.0)).solve
    return solve(rates, adjoint=True), solve


def _starts(chain: StateSpace, pi: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The states with at most one customer beyond the levels: in every mode of an automaton, but in no rare phase."""
    siblings: dict[object, int] = {}
    families = []
    for mode in chain.tables.modes:
        node = None if mode.step in ("switch", "setup") else mode.node  # there, that is a phase
        timer = mode.timer and mode.timer[0]
        families.append(siblings.setdefault((mode.step, mode.stop, mode.primed, node, timer), len(siblings)))
    shares = chain.per_mode(pi)
    likeliest = np.zeros(len(siblings))
    np.maximum.at(likeliest, families, shares)
    is_usual = shares >= LEAST_PHASE_SHARE * likeliest[families]

    beyond = np.zeros(chain.states, np.int64)
    for lengths, level in zip(chain.lengths.T, levels, strict=True):
        beyond += np.maximum(lengths - level, 0)
    return np.flatnonzero((beyond <= 1) & is_usual[chain.modes])
