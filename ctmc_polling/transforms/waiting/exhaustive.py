"""The FCFS wait at an exhaustive queue, also in slots, with batches and for a priority class.

It assumes that the queue's arrivals are steady and independent of all others. To a class and those above it, the
server's absences and the services of lower classes are then vacations (Kella and Yechiali, 1988).
"""

from collections.abc import Sequence

from ctmc_polling.calculus.curves import BernsteinOf
from ctmc_polling.calculus.series import Values
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.branching.visits import OwnStream


class ExhaustiveWait:
    """`own` are the customer's like. `above` has all higher classes as one stream, if there are any."""

    def __init__(
        self, branching: Branching, queue: int, above: Sequence[OwnStream], own: OwnStream, below: Sequence[OwnStream]
    ) -> None:
        self._scale = branching.cycle.scale
        self._own = own
        self._above = above
        self._below = below
        self._absence = BernsteinOf(lambda s: branching.gathering_time(queue, s, False) / branching.length)

    def lst(self, s: Values) -> Values:
        """A customer waits for the work that it finds and for some who came with it. Higher classes stretch that."""
        with_it, busy = 1.0, 0.0
        for above in self._above:
            s = above.stretched(s)
            with_it, busy = self._scale.factor(above.work(s)), above.busy(s)
        vacations = sum((below.service.tail(s) * below.rate for below in self._below), self._absence.tail(s))
        busy = self._own.busy(s) * with_it + busy
        return vacations / (1 - busy) * with_it * self._own.ahead_in_batch(self._own.service(s))
