"""The chain that follows one customer under FCFS, from its arrival to its departure."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.chain.build.generator import rates_of
from ctmc_polling.chain.build.region import Region
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.peaks import require_rates
from ctmc_polling.dynamics.events import EventKind
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.markov.generators import off_diagonal
from ctmc_polling.markov.transients.absorption import Absorption, PassageTime
from ctmc_polling.markov.transients.first_passage import LevelPassage
from ctmc_polling.model import scope
from ctmc_polling.runtime import charged


def tagged_customer_time(chain: StateSpace, pi: np.ndarray, queue: int, with_service: bool, tol: float) -> PassageTime:
    """The time until as many have left the queue as were in it once the customer joined."""
    composition = chain.composition
    tables = chain.tables
    name = chain.model.names[queue]
    if (order := chain.model.queues[queue].order) != "fcfs":
        raise UnsupportedError(
            f"the chain follows customers under FCFS only, and queue {name!r} has order = {order!r}. "
            f"The mean wait in summary() holds for this order too. {scope.advice(chain.model, ['analyze', 'simulate'])}"
        )
    arriving = tables.select(EventKind.ARRIVAL, queue)
    departing = tables.select(EventKind.SERVICE, queue)
    what = f"following a customer of queue {name!r}"
    require_rates(tables, chain.region, what)
    entering = pi @ _longer_by_one(rates_of(chain, arriving), chain.lengths[:, queue])
    if not entering.any():
        raise UnsupportedError(f"in the long run nobody joins queue {name!r}, so it has no waiting time.")
    chain, entering = _without_bystanders(chain, entering / entering.sum(), queue)
    require_rates(tables, charged(chain).region, what)
    lengths = chain.lengths[:, queue].astype(np.int64)

    departures = charged(rates_of(chain, departing))
    timed_at_last = with_service | ~tables.doing("serve")[chain.modes, queue]

    # If those who come later cannot matter, shut them out: the customer's place is then the length.
    if chain.model.queues[queue].discipline.ignores_later_arrivals and not composition.is_noticed(queue):
        is_first = lengths == 1
        rates = rates_of(chain, ~(departing | arriving)) + sp.diags_array(1.0 * ~is_first) @ departures
        return Absorption(entering, rates, is_first * departures.sum(axis=1), timed_at_last | ~is_first, tol)

    others = off_diagonal(rates_of(chain, ~departing))
    return LevelPassage(entering, lengths, others, departures, timed_at_last, tol)


def _longer_by_one(arrivals: sp.csr_array, lengths: np.ndarray) -> sp.csr_array:
    """The arrivals that were let in."""
    arrivals.data *= lengths[arrivals.indices] > np.repeat(lengths, np.diff(arrivals.indptr))
    return arrivals


def _without_bystanders(chain: StateSpace, masses: np.ndarray, queue: int) -> tuple[StateSpace, np.ndarray]:
    """Other queues that the server pays no heed to cannot delay the customer, so one place each will do."""
    composition, region = chain.composition, chain.region
    ignored = [other for other in range(composition.size) if other != queue and composition.is_bystander(other)]
    if not ignored:
        return chain, masses
    caps = region.caps.copy()
    weights = region.weights.copy()
    registers = chain.registers.copy()
    caps[ignored] = caps[ignored].clip(max=1)
    weights[ignored] = 0
    registers[:, ignored] = registers[:, ignored].clip(max=1)
    smaller = StateSpace(chain.tables, Region(caps, weights, region.total))
    return smaller, np.bincount(smaller.number(chain.modes, registers), masses, smaller.states)
