"""The truncation for a transient law, from the time that a smaller chain has spent in each state."""

import numpy as np

from ctmc_polling.approximation.region import LARGEST_CAP, Region, capacities
from ctmc_polling.approximation.tails import GeometricTail
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.model.system import Model

SMALL_CAPACITY = 20  # kept whole from the first try
DROPPED_SHARE = 0.4  # of the tolerance, for the states that are left out until the law reaches them
AIM = 0.2  # of the tolerance, since a chain that just misses it costs a whole round
WINDOW = 0.55, 0.8  # of the way from the start to a limit: clear of both the bulk and the edge
LEAST_FALL = 0.3  # of the logarithm over that window, to count as a decay
LEAST_GROWTH = 1.3  # of the room beyond the start, where a step would else gain little or nothing
MOST_GROWTH = 2.2  # a tail falls ever faster, so a longer guess overshoots
LAST_GROWTH = 2.8  # the same for a step that is expected to be the last
STEPPING_SHARE = 0.15  # of the states of the last chain, for one on the way to it
USUAL_REACH = 1.4  # of the total, in caps: about where its tail is as small as theirs
LEAST_TOTALLED = 20_000  # states, from which a cap on the total is worth a miss
FINEST_WEIGHT = 12  # that of the queue with the most room
TINY = 1e-280


def first_region(model: Model, start: np.ndarray, fed: np.ndarray) -> Region:
    limits = capacities(model)
    wanted = start + fed * (4 + 2 * model.largest_batches)
    return Region.box(np.where(limits <= SMALL_CAPACITY, limits, np.minimum(wanted, limits)))


def next_region(space: StateSpace, start: np.ndarray, spent: np.ndarray, errors: np.ndarray, tol: float) -> Region:
    """`errors` has the share of each queue's cap, and last that of the total. Lengths count from the `start`.

    Some limit always grows, so a search ends at `tol` or at the memory.
    """
    caps, weights, total = space.region
    limits = np.minimum(capacities(space.model), LARGEST_CAP)
    lengths = space.lengths - start
    rooms = caps - start
    is_cut = (caps < limits) & (rooms > 0)
    # What all losses so far have cost for each unit of time on the edge.
    on_edge = (lengths == rooms)[:, is_cut].any(axis=1) | (space.lengths @ weights > total - weights.max())
    price = errors.sum() / max(spent @ on_edge, TINY)
    each = AIM * tol / 2 / max(is_cut.sum(), 1)
    needs = np.array(
        [
            _room_needed(lengths[:, queue], spent, rooms[queue], price, errors[queue], each) if cut else rooms[queue]
            for queue, cut in enumerate(is_cut)
        ]
    )
    is_total_to_blame = errors[-1] > max(AIM * tol, errors[:-1].sum())
    least = LEAST_GROWTH * rooms + 1
    if (needs <= rooms).all() and not is_total_to_blame:  # no one limit is at fault, yet together they have missed
        needs = np.where(is_cut, least, rooms)
    is_last = (needs <= LAST_GROWTH * rooms + 2).all()
    # A chain on the way has the shape of the last, and a small share of its states.
    on_the_way = needs * STEPPING_SHARE ** (1 / is_cut.sum())
    wanted = needs if is_last else np.clip(on_the_way, np.minimum(needs, least), MOST_GROWTH * rooms + 2)
    wanted = np.ceil(np.where(is_cut, wanted, rooms)).astype(np.int64)
    box = Region.box(np.minimum(start + wanted, limits))
    is_shared = is_cut & (box.caps < limits)
    if is_shared.sum() < 2 or space.states * np.prod((box.caps + 1.0) / (caps + 1)) < LEAST_TOTALLED:
        return box
    new_weights = np.rint(FINEST_WEIGHT * is_shared * wanted[is_shared].max() / np.maximum(wanted, 1)).astype(np.int64)
    step, face = int(new_weights.max()), int((new_weights * wanted).max())
    reach = USUAL_REACH * face if np.isfinite(needs).all() else np.inf
    if is_last:
        levels = lengths @ new_weights
        seen = min(USUAL_REACH * (new_weights * rooms)[is_shared].min(), levels.max())
        reach = step * _room_needed(levels // step, spent, int(seen // step), price, 0.0, AIM * tol / 2)
    if is_total_to_blame:
        reach = max(reach, 1.1 * (lengths @ new_weights).max() + step)
    if reach >= 0.75 * (new_weights @ wanted):
        return box
    return Region(box.caps, new_weights, int(new_weights @ start + max(reach, face + step)))


def _room_needed(levels: np.ndarray, spent: np.ndarray, room: int, price: float, error: float, aim: float) -> float:
    """The level at which the losses would cost `aim`. It is infinite where they cost more and no decay is in sight."""
    times = np.bincount(np.maximum(levels, 0), spent, room + 1) + TINY
    near, far = int(WINDOW[0] * room), max(int(WINDOW[1] * room), 1)
    tails = np.cumsum(times[::-1])[::-1]
    fall = np.log(tails[near] / tails[far])
    if times[room] >= times[near] > TINY or fall < LEAST_FALL:
        return np.inf if error > aim or price * times[room] > aim else float(room)
    slope = min(fall, np.log(times[near] / times[far]) if times[far] < times[near] else fall) / max(far - near, 1)
    cost = max(price * float(GeometricTail(far, tails[far], slope).pmf(room)), error, TINY)
    return room + max(float(GeometricTail(room, cost, slope).steps_to(aim)), 0.0)
