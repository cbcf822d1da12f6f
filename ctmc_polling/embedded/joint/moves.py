"""What each hop of the itinerary does to all queues, as a sum of products."""

import collections
import functools
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.controls import PER_EDGE, PER_NODE, PER_STATION
from ctmc_polling.embedded.joint import rests
from ctmc_polling.embedded.joint.itinerary import Hop
from ctmc_polling.embedded.joint.stations import Kernel, Place, Station
from ctmc_polling.embedded.joint.systems import System
from ctmc_polling.embedded.tensors.trains import Products
from ctmc_polling.embedded.visits.modes import Stage
from ctmc_polling.embedded.visits.streams import UNTAGGED, Tag
from ctmc_polling.runtime import checkpoint

Coordinates = tuple[Station, Tag]
Work = tuple[Coordinates, Stage]


class Transfer(NamedTuple):
    """A hop as a sum of products, and the time that each of them takes."""

    hop: Hop
    times: np.ndarray
    products: Products


def moves_of(system: System, tagged: int = -1, tag: Tag = UNTAGGED) -> list[Transfer]:
    """With a tagged queue, they act on the coordinates that hold its tagged customer. The server then never rests."""
    sites = [(station, tag if queue == tagged else UNTAGGED) for queue, station in enumerate(system.stations)]
    kernels: dict[Place, dict[Work, Kernel]] = collections.defaultdict(dict)
    for hop in system.itinerary.hops:
        if hop.stage and (work := (sites[hop.queue], hop.stage)) not in kernels[hop.place]:
            kernels[hop.place][work] = _kernel(system, hop, work)
    passings = functools.cache(lambda place, site: _passings(site, place, kernels[place]))
    moves = []
    for hop in system.itinerary.hops:
        if hop.stage:
            times, terms, *_ = kernels[hop.place][work := (sites[hop.queue], hop.stage)]
            stacks = [
                terms if queue == hop.queue else passings(hop.place, site)[work] for queue, site in enumerate(sites)
            ]
            moves.append(Transfer(hop, times, Products(stacks, np.full(len(times), hop.chance))))
        elif hop.kind == "handover" or (hop.kind == "busy" and tagged >= 0):
            moves.append(Transfer(hop, np.zeros(1), Products.identity(len(sites), hop.chance)))
        elif tagged < 0:
            moves.append(Transfer(hop, *(rests.busy(system) if hop.kind == "busy" else rests.waking(system, hop))))
    return moves


def _kernel(system: System, hop: Hop, work: Work) -> Kernel:
    (station, tag), stage = work
    kernel = station.kernel(stage, system.spectrum(hop.place, hop.queue), system.plan.accuracy, tag)
    count, edges = len(kernel.times), len(station.machine(stage, tag).edges.rows)
    system.seconds += PER_STATION + count * (PER_EDGE * edges * kernel.terms.shape[2] + PER_NODE * count)
    system.fitting += kernel.fitting
    system.rounding = max(system.rounding, kernel.rounding)
    return kernel


def _passings(site: Coordinates, place: Place, kernels: dict[Work, Kernel]) -> dict[Work, np.ndarray]:
    """What the nodes of each kernel do to a queue that the server is not at."""
    checkpoint()
    station, tag = site
    times = [kernel.times for kernel in kernels.values()]
    stacks = np.split(station.passing(place, np.concatenate(times), tag), np.cumsum(list(map(len, times)))[:-1])
    return dict(zip(kernels, stacks, strict=True))
