"""The chain that follows one customer under FCFS, from its arrival to its departure."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.chain.sizing import Size, too_large
from ctmc_polling.chain.space import Chain
from ctmc_polling.chain.truncation import Region
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.markov.absorption import Absorption
from ctmc_polling.markov.arrays import ranges
from ctmc_polling.markov.generators import off_diagonal
from ctmc_polling.markov.runtime import usable_memory

BYTES_PER_TAGGED_ENTRY = 220


class Journey(NamedTuple):
    initial: np.ndarray
    rates: sp.csr_array
    exits: np.ndarray
    in_service: np.ndarray

    def sojourn(self) -> Absorption:
        return Absorption(self.initial, self.rates, self.exits)

    def wait(self) -> Absorption:
        return Absorption(self.initial, self.rates, self.exits, ~self.in_service)


def follow(chain: Chain, pi: np.ndarray, queue: int) -> Journey:
    """A state is one of the chain's and the customer's place in its queue, which falls at each departure."""
    composition, tables, name = chain._composition, chain._tables, chain.model.names[queue]
    if (order := chain.model.queues[queue].order) != "fcfs":
        raise UnsupportedError(
            f"the chain follows customers under FCFS only, and queue {name!r} has order = {order!r}. That "
            "needs the analyze or simulate route. The mean wait in summary() holds for this order too."
        )
    arriving, departing = tables.select("arrival", queue), tables.select("service", queue)
    entering = pi @ _longer_by_one(chain._rates(arriving), chain.queue_lengths[:, queue])
    if not entering.any():
        raise UnsupportedError(f"in the long run nobody joins queue {name!r}, so it has no waiting time.")
    chain, entering = _without_bystanders(chain, entering / entering.sum(), queue)
    lengths = chain.queue_lengths[:, queue].astype(np.int64)

    # If those who come later cannot matter, shut them out: the customer's place is then the length.
    stays_last = chain.model.queues[queue].discipline._ignores_later_arrivals and not composition.is_noticed(queue)
    lowest = np.maximum(lengths, 1) if stays_last else np.ones_like(lengths)
    counts = lengths - lowest + 1
    departures = chain._rates(departing)
    others = off_diagonal(chain._rates(~(departing | arriving) if stays_last else ~departing))
    entries = float(counts @ (np.diff(others.indptr) + 2))
    size = Size(float(counts.sum()), entries, entries * BYTES_PER_TAGGED_ENTRY)
    if not size.fits(memory := usable_memory()):
        advice = "Solve with a larger tol, or take the mean wait from summary(); the law needs analyze or simulate."
        raise too_large(f"following a customer of queue {name!r}", size, memory, advice)

    states, places = np.repeat(np.arange(chain.states), counts), ranges(lowest, counts)
    zero_place = np.cumsum(counts) - counts - lowest  # a state's number at place p is this plus p

    def tagged(moves: sp.csr_array, advance: int) -> sp.csr_array:
        rows = sp.csr_array(moves[states].multiply((places > advance)[:, None]))
        rows.eliminate_zeros()
        columns = zero_place[rows.indices] + np.repeat(places - advance, np.diff(rows.indptr))
        return sp.csr_array((rows.data, columns, rows.indptr), shape=(len(states),) * 2)

    is_first = places == 1
    return Journey(
        np.where(places == lengths[states], entering[states], 0.0),
        tagged(others, 0) + tagged(departures, 1),
        is_first * departures.sum(axis=1)[states],
        is_first & tables.doing("serve")[chain._kinds[states], queue],
    )


def _longer_by_one(arrivals: sp.csr_array, lengths: np.ndarray) -> sp.csr_array:
    """The arrivals that were let in."""
    arrivals.data *= lengths[arrivals.indices] > np.repeat(lengths, np.diff(arrivals.indptr))
    return arrivals


def _without_bystanders(chain: Chain, masses: np.ndarray, queue: int) -> tuple[Chain, np.ndarray]:
    """Other queues that the server pays no heed to cannot delay the customer, so one place each will do."""
    composition, region = chain._composition, chain._region
    ignored = [other for other in range(composition.size) if other != queue and composition.is_bystander(other)]
    if not ignored:
        return chain, masses
    caps, weights, registers = region.caps.copy(), region.weights.copy(), chain._registers.copy()
    caps[ignored], weights[ignored] = caps[ignored].clip(max=1), 0
    registers[:, ignored] = registers[:, ignored].clip(max=1)
    smaller = Chain(chain._tables, Region(caps, weights, region.total))
    return smaller, np.bincount(smaller._number(chain._kinds, registers), masses, smaller.states)
