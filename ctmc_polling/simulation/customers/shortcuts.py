"""Where the server may walk past an empty queue without asking its discipline, and circle without walking."""

from typing import NamedTuple

from ctmc_polling.model import distributions
from ctmc_polling.model.arrivals import ByPosition
from ctmc_polling.model.automata.difference_bounds import LENGTH, ZERO
from ctmc_polling.model.automata.lowering import AWAY, Program
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.distributions import measured
from ctmc_polling.model.server_routes import Random
from ctmc_polling.model.system import Model

MOST_LAPS = 2**22  # before the clock is set back, so that a lap is still known to nine digits
WALKED_LAPS, WALKED_STOPS = 4, 130  # about so many are still walked between two events of an empty system


class Lap(NamedTuple):
    """Of an empty system, in ticks. A mean of 0 says that the laps must be walked."""

    lap_mean: float = 0.0
    lap_variance: float = 0.0
    lap_scale: float = 0.0  # of the longest tail among the switchovers, in Bernstein's inequality


def passed_queues(model: Model) -> list[bool]:
    """Whether a visit to each takes no time and leaves no trace, if it is empty."""
    if any(isinstance(queue.arrivals, ByPosition) for queue in model.queues):  # each step changes the rates
        return [False] * len(model.queues)
    passed = list(map(_leaves_at_once, model.programs))
    if any(program.gate == "cycle" or program.nodes[AWAY].after("cycle") for program in model.programs):
        passed[0] = False
    if model.parks:
        passed[model.stops[0].queue] = False
    return passed


def _leaves_at_once(program: Program) -> bool:
    known: dict[int | LengthOf, int] = {LENGTH: 0, ZERO: 0}
    node = program.nodes[program.nodes[AWAY].after("visit") or AWAY]
    while node.activity == "instant":  # no automaton has a loop that takes no time
        if any(edge.test and not known.keys() >= set(edge.test.variables) for edge in node.edges):
            return False
        edge = next(edge for edge in node.edges if not edge.test or edge.test.holds(known.__getitem__))
        if edge.chance < 1 or edge.restarts_gap:
            return False
        if update := edge.update:
            if update.source not in known or (update.keep < 1 and known[update.source] + update.offset):
                return False
            known[update.target] = known[update.source] + update.offset
        node = program.nodes[edge.target]
    return node.activity == "away" and not node.live & known.keys() - {LENGTH, ZERO}


def lap_of(model: Model, passed: list[bool]) -> Lap:
    """Laps are drawn at once on a fixed round of all queues, if a sum of each switchover can be drawn at once."""
    is_round = len(model.stops) == len(model.queues) and not (model.chooses_first or isinstance(model.route, Random))
    laws = [queue.switchover for queue in model.queues if queue.switchover]
    scales = [scale for scale in map(_tail_scale, laws) if scale is not None]
    if not (is_round and model.idle == "cycle" and all(passed) and laws and len(scales) == len(laws)):
        return Lap()
    tick = model.slot or 1
    variance = sum(law.variance() for law in laws)
    return Lap(sum(law.moment(1) for law in laws) / tick, variance / tick**2, max(scales) / tick)


def steps_of_visits(model: Model, visits: float, events: float) -> float:
    """Roughly, per unit time, for these rates of visits and of the events that stop the server's circling."""
    passed = passed_queues(model)
    if lap := lap_of(model, passed).lap_mean:
        stops = WALKED_LAPS * len(passed) + WALKED_STOPS
        visits = min(visits, stops * (events + (not model.slot) / (MOST_LAPS * lap)))
    return visits * (1 if all(passed) else 3)


def _tail_scale(law: distributions.Law) -> float | None:
    match law:
        case distributions.Exponential(mean=mean):
            return mean
        case distributions.Erlang(stages=shape, mean=mean) | distributions.Gamma(shape=shape, mean=mean):
            return mean / shape
        case distributions.Deterministic() | distributions.Uniform() | measured.Atomic():
            return (law.longest - law.moment(1)) / 3
    return None
