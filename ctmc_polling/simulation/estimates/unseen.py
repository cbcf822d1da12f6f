"""How much of what the controls sum lies in draws that a stage has seen too seldom.

A control that lacks such a draw is off 0, and a fit would pass that on to a figure which the draw hardly touches, as
when a buffer turns a rare batch away.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.model.arrivals import Map, PerSlot, Renewal
from ctmc_polling.model.system import Model
from ctmc_polling.simulation import records
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers.centring import Controls, Drawn
from ctmc_polling.simulation.estimates.allowances import WELL_SEEN
from ctmc_polling.simulation.estimates.rare_events import RareEvent, long_times
from ctmc_polling.simulation.replications import RunStage


class _Draw(NamedTuple):
    """One kind of outcome: how often it is expected, and by how much it moves each sum, in ticks and customers."""

    expected: float
    work: float
    queue: int = -1
    customers: float = 0.0
    own_time: float = 0.0


def unseen_shares(model: Model, stage: RunStage, controls: Controls, events: Sequence[RareEvent]) -> np.ndarray:
    """[what was drawn, row]: of the variance of its sum."""
    tick = model.slot or 1
    draws = [*_arrivals(model, controls.rules, stage.time / tick), *_routings(model, controls.rules, stage)]
    for event in (event for event in events if not event.is_bound):
        draws.append(_Draw(event.expected, event.size / tick, event.whose, own_time=event.size / tick))
    expected, work, queues, counts, own_times = np.array(draws).reshape(-1, 5).T
    unseen = np.zeros(controls.variances.shape)
    unseen[Drawn.WORK], unseen[Drawn.SQUARES] = _unseen(expected, work, 1), _unseen(expected, work, 2)
    for row, (queue, _) in enumerate(model.rows):
        is_own = queues == queue
        unseen[Drawn.COUNT, row] = _unseen(expected[is_own], counts[is_own], 1)
        unseen[Drawn.OWN_TIME, row] = _unseen(expected[is_own], own_times[is_own], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.where(unseen > 0, unseen / controls.variances, 0.0), nan=math.inf)


def _unseen(expected: np.ndarray, sizes: np.ndarray, power: int) -> float:
    """A draw is seldom seen if all that are at least half as large are. Its size is taken to be exponential."""
    order = np.argsort(-np.abs(sizes))
    expected, sizes = expected[order], np.abs(sizes[order])
    is_seldom = expected.cumsum()[np.searchsorted(-sizes, -sizes / 2, "right") - 1] < WELL_SEEN
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.minimum(expected, expected**2) * math.factorial(2 * power) * sizes ** (2 * power)
    return float(np.nansum(parts[is_seldom]))


def _arrivals(model: Model, rules: k.CustomerRules, ticks: float) -> Iterator[_Draw]:
    rates = np.diff(rules.poisson[0], prepend=0.0)
    for group in np.flatnonzero(rules.group_squares):
        yield _Draw(rates[group] * ticks, math.sqrt(rules.group_squares[group]))
        for line, count in rules.groups[rules.group_starts[group] : rules.group_starts[group + 1]]:
            yield _Draw(rates[group] * ticks, 0.0, model.rows[line].queue, count)
    for i, queue in enumerate(model.queues):
        outcomes: list[tuple[float, float]] = []  # the rate of each, and the customers that it counts as
        match queue.arrivals:
            case Map():
                for phase, share in enumerate(queue.arrivals.phase_shares(), rules.queues[i, k.PHASES]):
                    chances = np.diff(rules.switches[phase, :-1], prepend=0.0)
                    outcomes += zip(share * rules.switches[phase, -1] * chances, rules.jumps[phase, :, 0], strict=True)
            case PerSlot(probabilities=chances):
                outcomes = [(chance, count) for count, chance in enumerate(chances)]
            case Renewal(interarrival=law):
                gap = law.moment(1)
                outcomes = [(chance * (model.slot or 1) / gap, mean / gap) for chance, mean in long_times(law)]
        yield from (_Draw(rate * ticks, count * rules.inflows[i, k.WORTH], i, count) for rate, count in outcomes)


def _routings(model: Model, rules: k.CustomerRules, stage: RunStage) -> Iterator[_Draw]:
    served = stage.sums(records.DEPARTED)
    for source, targets in enumerate(model.routing):
        later, leaving = rules.inflows[source, k.LATER], max(1 - sum(chance for _, chance in targets), 0.0)
        for worth, chance in (
            (0.0, leaving),
            *((rules.inflows[target, k.WORTH], chance) for target, chance in targets),
        ):
            yield _Draw(served[source] * chance, worth - later)
