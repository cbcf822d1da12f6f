"""The chain that follows one customer under FCFS, from its arrival to its departure."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.approximation.region import Region
from ctmc_polling.approximation.tagging import Places, Span, front, lifted, tagging
from ctmc_polling.chain.build import assembly
from ctmc_polling.chain.build.generator import rates_of
from ctmc_polling.chain.build.state_space import StateSpace, row_shares
from ctmc_polling.chain.peaks import require_rates
from ctmc_polling.dynamics.events import EventKind
from ctmc_polling.markov.generators import off_diagonal, reachable
from ctmc_polling.markov.transients.absorption import Absorption, PassageTime, Point
from ctmc_polling.markov.transients.first_passage import BYTES_PER_UNFOLDED_ENTRY, LevelPassage
from ctmc_polling.model.regimes import has_one_regime
from ctmc_polling.runtime import charged, require_memory

BYTES_PER_ENTRANT = 40  # its rate, its two states and its place, and a copy of some


class _AnyClass:
    """The time of a customer whose class is drawn with these shares."""

    def __init__(self, times: list[PassageTime], shares: np.ndarray) -> None:
        self._times = times
        self._shares = shares

    def moment(self, order: int) -> float:
        return float(self._shares @ [time.moment(order) for time in self._times])

    def transform(self, s: complex) -> complex:
        return self._shares @ np.array([time.transform(s) for time in self._times])

    def at(self, time: float) -> Point:
        return Point(*(self._shares @ np.array([each.at(time) for each in self._times])).tolist())


def tagged_customer_time(chain: StateSpace, pi: np.ndarray, row: int, with_service: bool, tol: float) -> PassageTime:
    """Of a customer of a queue, or of a class."""
    queue, rank = chain.model.rows[row]
    if rank is not None or len(chain.model.queues[queue].classes) < 2:
        return _in_line(chain, pi, row, with_service, tol)
    shares = row_shares(chain.model)[queue]
    classes = [other for other in np.flatnonzero(shares).tolist() if other != queue]
    return _AnyClass([_in_line(chain, pi, other, with_service, tol) for other in classes], shares[classes])


def _in_line(chain: StateSpace, pi: np.ndarray, row: int, with_service: bool, tol: float) -> PassageTime:
    """The time until those of its row who are ahead of the customer have left, and then the customer.

    A class leaves in the order in which it came, whatever the other classes do, and so is followed like a queue.
    """
    composition, model, tables = chain.composition, chain.model, chain.tables
    queue, rank = model.rows[row]
    departing = tables.select(EventKind.SERVICE, queue) & tables.of_class(rank)
    coming = tables.bringing(queue) & tables.of_class(rank)
    what = f"following a customer of queue {model.row_names[row]!r}"
    require_rates(tables, chain.region, what)
    masses, states, places = _entering(chain, pi, row, coming)
    masses /= masses.sum()
    chain, states = _without_bystanders(chain, states, queue)
    require_rates(tables, charged(chain).region, what)
    lengths = chain.row_lengths[:, row].astype(np.int64)
    in_service = chain.in_service(row)
    untimed = in_service * (not with_service)  # the places in each state at which the time stands still
    own = model.queues[queue]

    # If those who come later cannot matter, shut them out: the customer's place is then the length.
    may_matter = not own.discipline.ignores_later_arrivals or composition.is_noticed(queue)
    may_matter |= bool(rank and own.capacity)  # they take the room of a higher class
    is_last = not (may_matter or own.patience) and model.largest_batches[queue] == 1
    if not is_last and (own.patience or own.service_batch > 1):
        return _by_places(chain, queue, (masses, states, places), untimed, tol)
    departures = charged(rates_of(chain, departing))
    if is_last:
        is_leaving = lengths <= in_service
        rates = rates_of(chain, ~(departing | coming)) + sp.diags_array(1.0 * ~is_leaving) @ departures
        entering = np.bincount(states, masses, chain.states)
        return Absorption(entering, rates, is_leaving * departures.sum(axis=1), lengths > untimed, tol)

    others = off_diagonal(rates_of(chain, ~departing))
    if not has_one_regime(model):  # a state that no customer meets may have no way out, so it gets one
        is_met = reachable(others + departures, np.bincount(states, masses, chain.states) > 0)
        departures = departures + sp.diags_array(1.0 * ~is_met, format="csr")
    by_place = sp.csr_array((masses, (places, states)), (places.max() + 1, chain.states))
    return LevelPassage(by_place, lengths, others, departures, untimed == 0, tol)


def _entering(chain: StateSpace, pi: np.ndarray, row: int, coming: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rates at which customers join, with the states that they leave behind them and their places."""
    queue = chain.model.rows[row].queue
    lengths = chain.row_lengths[:, row].astype(np.int32)
    ways = [(coming, lengths)]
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


def _by_places(
    chain: StateSpace, queue: int, entering: tuple[np.ndarray, ...], untimed: np.ndarray, tol: float
) -> Absorption:
    """With patience or batches, the moves depend on the customer's place, so the chain has a state for each."""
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
    ways = [(departing, front(chain.in_service(queue)))]
    for left, right, most, is_each in np.unique(guards[leaving], axis=0).tolist():
        span = Span(chain.registers[:, left].astype(np.int64) - most, chain.registers[:, right].astype(np.int64))
        chosen = leaving & (guards == (left, right, most, is_each)).all(axis=1)
        ways.append((chosen, span if is_each else front(np.ones_like(lengths))))
    exits = np.zeros(len(places.states))
    for chosen, span in ways:
        matrix = rates_of(chain, chosen)
        rates += lifted(matrix.T, places, places, span)
        exits += matrix.sum(axis=1)[places.states] * places.shares(span)[1]
    initial = np.bincount(places.index(*entering[1:]), entering[0], len(exits))
    return Absorption(initial, sp.csr_array(rates.T), exits, places.places > untimed[places.states], tol)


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
