"""Where a truncation turns customers away that the model itself would take."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import capacities
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import Offer


class Losses(NamedTuple):
    """The states in which a truncation turns away customers of one queue, and the rates at which it does."""

    queue: int
    states: np.ndarray
    rates: np.ndarray
    at_cap: np.ndarray  # whether its own cap does so, and not only the total
    places: np.ndarray  # their mean place in the group that they came with


def losses_of(chain: StateSpace, room: np.ndarray) -> list[Losses]:
    """`room` is what each state leaves of the region's total."""
    parts: dict[int, list[Losses]] = {}
    for offer in chain.tables.offers:
        for part in _turned_away(chain, offer, room):
            parts.setdefault(part.queue, []).append(part)
    return [_merged(parts[queue]) for queue in sorted(parts)]


def _turned_away(chain: StateSpace, offer: Offer, room: np.ndarray) -> list[Losses]:
    caps, weights, _ = chain.region
    limits = capacities(chain.model)
    if not any(caps[queue] < limits[queue] or weights[queue] for queue, _ in offer.group):
        return []
    is_tight = room < sum(weights[queue] * count for queue, count in offer.group)
    for queue, count in offer.group:
        is_tight |= chain.lengths[:, queue] > caps[queue] - count
    states = np.flatnonzero(is_tight)
    states = states[chain.offer_rates(offer, states) > 0]
    left = room[states].astype(np.int64) + (weights[offer.source] if offer.source >= 0 else 0)
    found = []
    for queue, count in offer.group:
        length = chain.lengths[states, queue].astype(np.int64) - (queue == offer.source)
        wanted = np.minimum(count, limits[queue] - length)
        own = caps[queue] - length
        admitted = np.minimum(np.minimum(wanted, own), left // weights[queue] if weights[queue] else count)
        left -= admitted * weights[queue]
        if (is_lost := admitted < wanted).any():
            rates = chain.offer_rates(offer, states) * (wanted - admitted)
            columns = states, rates, admitted == own, (admitted + wanted + 1) / 2
            found.append(Losses(queue, *(column[is_lost] for column in columns)))
    return found


def _merged(parts: list[Losses]) -> Losses:
    if len(parts) == 1:
        return parts[0]
    states, rates, at_cap, places = (np.concatenate(column) for column in list(zip(*parts, strict=True))[1:])
    states, which = np.unique(states, return_inverse=True)
    total = np.bincount(which, rates)
    at_cap, places = (np.bincount(which, rates * column) / total for column in (at_cap, places))
    return Losses(parts[0].queue, states, total, at_cap >= 0.5, places)
