"""The chain that follows one customer under FCFS, from its arrival to its departure."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.chain.peaks import require_rates
from ctmc_polling.chain.space import Chain
from ctmc_polling.chain.truncation import Region
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.markov.absorption import Absorption
from ctmc_polling.markov.countdown import Countdown
from ctmc_polling.markov.generators import off_diagonal
from ctmc_polling.markov.runtime import charged
from ctmc_polling.results.durations import DurationSource


def follow(chain: Chain, pi: np.ndarray, queue: int, with_service: bool, tol: float) -> DurationSource:
    """The time until as many have left the queue as were in it once the customer joined."""
    composition, tables, name = chain._composition, chain._tables, chain.model.names[queue]
    if (order := chain.model.queues[queue].order) != "fcfs":
        raise UnsupportedError(
            f"the chain follows customers under FCFS only, and queue {name!r} has order = {order!r}. That "
            "needs the analyze or simulate route. The mean wait in summary() holds for this order too."
        )
    arriving, departing = tables.select("arrival", queue), tables.select("service", queue)
    what = f"following a customer of queue {name!r}"
    require_rates(tables, chain._region, what)
    entering = pi @ _longer_by_one(chain._rates(arriving), chain._lengths[:, queue])
    if not entering.any():
        raise UnsupportedError(f"in the long run nobody joins queue {name!r}, so it has no waiting time.")
    chain, entering = _without_bystanders(chain, entering / entering.sum(), queue)
    require_rates(tables, charged(chain)._region, what)
    lengths = chain._lengths[:, queue].astype(np.int64)

    departures = charged(chain._rates(departing))
    timed_at_last = with_service | ~tables.doing("serve")[chain._kinds, queue]

    # If those who come later cannot matter, shut them out: the customer's place is then the length.
    if chain.model.queues[queue].discipline._ignores_later_arrivals and not composition.is_noticed(queue):
        is_first = lengths == 1
        rates = chain._rates(~(departing | arriving)) + sp.diags_array(1.0 * ~is_first) @ departures
        return Absorption(entering, rates, is_first * departures.sum(axis=1), timed_at_last | ~is_first, tol)

    others = off_diagonal(chain._rates(~departing))
    return Countdown(entering, lengths, others, departures, timed_at_last, tol)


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
