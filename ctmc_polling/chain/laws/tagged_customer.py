"""The chain that follows one customer under FCFS, from its arrival to its departure."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.approximation.region import Region
from ctmc_polling.approximation.tagging import Places, Span, front, lifted, tagging
from ctmc_polling.chain.build import assembly
from ctmc_polling.chain.build.generator import rates_of
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.peaks import require_rates
from ctmc_polling.dynamics.events import EventKind
from ctmc_polling.markov.generators import off_diagonal, reachable
from ctmc_polling.markov.transients.absorption import Absorption, PassageTime
from ctmc_polling.markov.transients.first_passage import BYTES_PER_UNFOLDED_ENTRY, LevelPassage
from ctmc_polling.model.regimes import has_one_regime
from ctmc_polling.runtime import charged, require_memory

BYTES_PER_ENTRANT = 40  # its rate, its two states and its place, and a copy of some


def tagged_customer_time(chain: StateSpace, pi: np.ndarray, queue: int, with_service: bool, tol: float) -> PassageTime:
    """The time until those ahead of the customer have left the queue, and then the customer."""
    composition = chain.composition
    tables = chain.tables
    name = chain.model.names[queue]
    departing = tables.select(EventKind.SERVICE, queue)
    what = f"following a customer of queue {name!r}"
    require_rates(tables, chain.region, what)
    masses, states, places = _entering(chain, pi, queue)
    masses /= masses.sum()
    chain, states = _without_bystanders(chain, states, queue)
    require_rates(tables, charged(chain).region, what)
    lengths = chain.lengths[:, queue].astype(np.int64)
    timed_at_last = with_service | ~tables.doing("serve")[chain.modes, queue]
    own = chain.model.queues[queue]
    if own.patience:
        return _among_leavers(chain, queue, (masses, states, places), timed_at_last, tol)
    departures = charged(rates_of(chain, departing))

    # If those who come later cannot matter, shut them out: the customer's place is then the length.
    is_last = chain.model.largest_batches[queue] == 1
    if own.discipline.ignores_later_arrivals and is_last and not composition.is_noticed(queue):
        is_first = lengths == 1
        rates = rates_of(chain, ~(departing | tables.bringing(queue))) + sp.diags_array(1.0 * ~is_first) @ departures
        entering = np.bincount(states, masses, chain.states)
        return Absorption(entering, rates, is_first * departures.sum(axis=1), timed_at_last | ~is_first, tol)

    others = off_diagonal(rates_of(chain, ~departing))
    if not has_one_regime(chain.model):  # a state that no customer meets may have no way out, so it gets one
        is_met = reachable(others + departures, np.bincount(states, masses, chain.states) > 0)
        departures = departures + sp.diags_array(1.0 * ~is_met, format="csr")
    by_place = sp.csr_array((masses, (places, states)), (places.max() + 1, chain.states))
    return LevelPassage(by_place, lengths, others, departures, timed_at_last, tol)


def _entering(chain: StateSpace, pi: np.ndarray, queue: int) -> tuple[np.ndarray, ...]:
    """The rates at which customers join, with the states that they leave behind them and their places."""
    lengths = chain.lengths[:, queue].astype(np.int32)
    ways = [(chain.tables.bringing(queue), lengths)]
    if queue in dict(chain.model.routing[queue]):
        ways.append((chain.tables.select(EventKind.SERVICE, queue), lengths - 1))
    parts = []
    for chosen, before in ways:
        rates = rates_of(chain, chosen)
        count = rates.nnz * int(chain.model.largest_batches[queue])
        require_memory(BYTES_PER_ENTRANT * count, "the law of what a customer finds")
        weights, states, sources, places = tagging(rates.T, before, lengths)
        parts.append((weights * pi[sources], states, places))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _among_leavers(
    chain: StateSpace, queue: int, entering: tuple[np.ndarray, ...], timed_at_last: np.ndarray, tol: float
) -> Absorption:
    """The rates then depend on the customer's place, so the chain has a state for each."""
    tables = chain.tables
    lengths = chain.lengths[:, queue].astype(np.int64)
    departing = tables.select(EventKind.SERVICE, queue)
    leaving = tables.select(EventKind.ABANDONMENT, queue)
    others = rates_of(chain, ~(departing | leaving))
    entries = lengths @ (np.diff(others.indptr) + 4.0)
    require_memory(BYTES_PER_UNFOLDED_ENTRY * entries, f"following a customer of queue {chain.model.names[queue]!r}")
    places = Places(lengths)
    rates = lifted(others.T, places, places)
    del others
    guards = tables.rules[:, [assembly.TEST_LEFT, assembly.TEST_RIGHT, assembly.TEST_MOST, assembly.IS_EACH]]
    ways = [(departing, front(lengths))]
    for left, right, most, is_each in np.unique(guards[leaving], axis=0).tolist():
        span = Span(chain.registers[:, left].astype(np.int64) - most, chain.registers[:, right].astype(np.int64))
        chosen = leaving & (guards == (left, right, most, is_each)).all(axis=1)
        ways.append((chosen, span if is_each else front(lengths)))
    exits = np.zeros(len(places.states))
    for chosen, span in ways:
        matrix = rates_of(chain, chosen)
        rates += lifted(matrix.T, places, places, span)
        exits += matrix.sum(axis=1)[places.states] * places.shares(span)[1]
    initial = np.bincount(places.index(*entering[1:]), entering[0], len(exits))
    return Absorption(initial, sp.csr_array(rates.T), exits, timed_at_last[places.states] | (places.places > 1), tol)


def _without_bystanders(chain: StateSpace, states: np.ndarray, queue: int) -> tuple[StateSpace, np.ndarray]:
    """Other queues that the server pays no heed to cannot delay the customer, so one place each will do."""
    composition, region = chain.composition, chain.region
    ignored = [other for other in range(composition.size) if other != queue and composition.is_bystander(other)]
    if not ignored:
        return chain, states
    caps = region.caps.copy()
    weights = region.weights.copy()
    registers = chain.registers.copy()
    caps[ignored] = caps[ignored].clip(max=1)
    weights[ignored] = 0
    registers[:, ignored] = registers[:, ignored].clip(max=1)
    smaller = StateSpace(chain.tables, Region(caps, weights, region.total))
    return smaller, smaller.number(chain.modes, registers)[states]
