"""A fixed timer that races fixed services, with both as whole numbers of one slot."""

import math
from fractions import Fraction
from typing import NamedTuple

from ctmc_polling.model.distributions import Deterministic, Law
from ctmc_polling.model.system import Queue

TIE = 1e-9  # of a service; a timer that rings this near to its end rings at its end
MOST_CELLS = 2500  # the slots of a service times those of a timer


class Slots(NamedTuple):
    length: float
    service: int
    timers: dict[Law, int]

    @property
    def is_practical(self) -> bool:
        return self.service * max(self.timers.values()) <= MOST_CELLS


def slots_of(queue: Queue) -> Slots | None:
    """None where no two fixed times race. Times without a common measure get slots that are not practical."""
    program = queue.program()
    timers = [edge.timer for edge in program.edges if isinstance(edge.timer, Deterministic)]
    if not timers or not isinstance(queue.service, Deterministic):
        return None
    ratios = {timer: timer.value / queue.service.value for timer in timers}
    rings = [(node, program.nodes[after]) for node in program.nodes if (after := node.after("timer")) is not None]
    if all(node.activity == after.activity == "serve" for node, after in rings) and not any(
        node.after("arrival") is not None for node in program.nodes
    ):
        # A timer that only ever lets the service in hand finish might as well ring at its end.
        ratios = {timer: max(math.ceil(ratio - TIE), 1) for timer, ratio in ratios.items()}
    fractions = {timer: Fraction(ratio).limit_denominator(MOST_CELLS) for timer, ratio in ratios.items()}
    count = math.lcm(*(fraction.denominator for fraction in fractions.values()))
    if any(not fractions[timer] or abs(fractions[timer] - ratio) > TIE for timer, ratio in ratios.items()):
        count *= 2 * MOST_CELLS
    counts: dict[Law, int] = {timer: max(int(count * fraction), 1) for timer, fraction in fractions.items()}
    return Slots(queue.service.value / count, count, counts)
