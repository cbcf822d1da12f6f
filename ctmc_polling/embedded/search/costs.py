"""What a level and a whole search cost, in nominal seconds of one core."""

import math

import numpy as np

from ctmc_polling.embedded import controls
from ctmc_polling.embedded.controls import PER_SITE, PER_STATION, PER_TERM
from ctmc_polling.embedded.search.scales import first_caps, room_of
from ctmc_polling.model.system import Model

USUAL_NODES = 7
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
    levels = max(math.log(0.1 / tol / room) / math.log(GAIN_PER_LEVEL), 3)
    rank = round(controls.FIRST_RANK * controls.RANK_GROWTH ** (levels - 1))
    sizes = np.minimum(first_caps(model, tol) + 1, controls.FIRST_FUNCTIONS * controls.FUNCTION_GROWTH ** (levels - 1))
    sweep = sweep_seconds(sizes, rank, stops, USUAL_NODES * stops)
    stations = len({(queue.service, queue.discipline, queue.arrival_process) for queue in model.queues})
    return 2 * sweep * (5 + 4 / room) + PER_STATION * stations * levels, 16.0 * stops * sizes.sum() * rank**2
