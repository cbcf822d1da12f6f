"""What a level and a whole search cost, in nominal seconds of one core."""

import dataclasses
import math

import numpy as np

from ctmc_polling.embedded import controls
from ctmc_polling.embedded.controls import PER_EDGE, PER_SITE, PER_STATION, PER_TERM
from ctmc_polling.embedded.search.drifts import heavy_scales, may_lose_caps
from ctmc_polling.embedded.search.paces import has_inexact_race
from ctmc_polling.embedded.search.scales import first_caps, room_of
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.system import Model

USUAL_NODES = 7
USUAL_ARRIVALS = 12  # counts, in a service
USUAL_COLUMNS = 600  # times frequencies, with the work of building an edge
RACING_STATION = 5  # times the work of another, for each state of its clocks has a race of its own
BYTES_PER_EDGE = 100
UNCAPPED_ROOM = 0.3  # below the critical load, at which caps cost as much as none do at any load
MOST_IN_FULL = 5  # queues without a cap whose full product may be kept
GAIN_PER_LEVEL = 8  # at best


def in_words(seconds: float) -> str:
    unit, name = (3600, "hours") if seconds > 7200 else (60, "minutes") if seconds > 120 else (1, "seconds")
    return f"about {seconds / unit:,.0f} {name}"


def grown(count: int, growth: float) -> int:
    return math.ceil(growth * count)


def sweep_seconds(sizes: np.ndarray, rank: int, roundings: int, terms: float) -> float:
    """For so many roundings, with so many terms in all."""
    logs = np.cumsum(np.log(sizes))
    ranks = np.exp(np.minimum(np.minimum(logs[:-1], logs[-1] - logs[:-1]), math.log(rank)))
    entries = (np.append(1, ranks) * sizes * np.append(ranks, 1) * (rank + sizes / 5)).sum()
    return float(PER_SITE * roundings * len(sizes) + PER_TERM * terms * entries)


def predicted_cost(model: Model, tol: float) -> tuple[float, float]:
    """The seconds and the bytes of a whole search."""
    room, stops = room_of(model), len(model.stops)
    caps = 1.0 + first_caps(model, tol)
    is_uncapped = np.maximum(caps, controls.CAP_SCALES * heavy_scales(model)) >= controls.LEAST_LOST_CAP
    is_uncapped &= may_lose_caps(model)
    caps = np.where(is_uncapped, np.minimum(caps, controls.LEAST_LOST_CAP), caps)
    if is_uncapped.any() and (is_uncapped.sum() <= controls.MOST_IN_TRAIN or len(caps) <= MOST_IN_FULL):
        room = max(room, UNCAPPED_ROOM)
    levels = max(math.log(0.1 / tol / room) / math.log(GAIN_PER_LEVEL), 3)
    rank = round(controls.FIRST_RANK * controls.RANK_GROWTH ** (levels - 1))
    sizes = np.minimum(caps, controls.FIRST_FUNCTIONS * controls.FUNCTION_GROWTH ** (levels - 1))
    sizes = np.array(
        [
            math.comb(int(size) + len(each.services) - 1, len(each.services)) if each.classes else size
            for size, each in zip(sizes, model.queues, strict=True)
        ],
        float,
    )
    sweep = sweep_seconds(sizes, rank, stops, USUAL_NODES * stops)
    visits = {
        dataclasses.replace(queue, name=None): _visit_edges(queue, cap)
        for queue, cap in zip(model.queues, caps, strict=True)
    }
    stations = sum(RACING_STATION if has_inexact_race(queue) else 1 for queue in visits)
    building = levels * (PER_STATION * stations + PER_EDGE * USUAL_COLUMNS * sum(visits.values()))
    memory = 16.0 * stops * sizes.sum() * rank**2 + BYTES_PER_EDGE * max(visits.values())
    return 2 * sweep * (5 + 4 / room) + building, float(memory)


def _visit_edges(queue: Queue, cap: float) -> float:
    """Each counter takes as many values as a visit has services."""
    counters = max(len(node.live) for node in queue.program().nodes)
    services = min(queue.discipline.most_services(queue.service, None) or math.inf, cap)
    states = cap * (services / 2) ** counters if services > 1 else cap
    segments = len(queue.services) * (2 if len(queue.services) > 1 and queue.program().gate else 1)
    splits = math.comb(int(min(cap, 1e6)) + segments - 1, segments - 1) / segments
    return USUAL_ARRIVALS * states * splits * min(queue.service_batch, cap / 2 + 1)
