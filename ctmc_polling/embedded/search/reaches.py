"""Whether a queue treats all long lengths alike, and how far from such a length one stage can take it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.cells.layouts import Reach
from ctmc_polling.embedded.joint.bases import shares_of
from ctmc_polling.embedded.joint.occupancy import STEPS, stays_of
from ctmc_polling.embedded.joint.stations import Station
from ctmc_polling.embedded.joint.systems import classes_of, itinerary_of, resolution_for
from ctmc_polling.embedded.search import drifts
from ctmc_polling.embedded.times import renewals
from ctmc_polling.embedded.visits.machines import Machine
from ctmc_polling.embedded.visits.modes import Modes
from ctmc_polling.embedded.visits.registers import PHASE, PLACE
from ctmc_polling.embedded.visits.spectra import Spectrum
from ctmc_polling.embedded.visits.streams import Stream, tag_for
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.model.regimes import threshold_levels
from ctmc_polling.model.system import Model

LEAST_UNFELT = 1e-14  # a rarer jump is lost in rounding
FORESIGHT = 1e-2  # times the chance of a jump that is cut short, so that the next levels need no new search
MARGIN = 1.15  # on how far a tail is expected to go on
DEGREE = 4  # of the clocks, which hardly matter to how far a jump goes
FIRST_JUMP, MOST_LEAP = 32, 8  # upwards, and the most by which a trial is wider than the one before
MOST_SPAN = 20_000  # lengths, beyond which a machine would not fit
RUNGS = 12  # lower starts in a trial, which show from where on the visits are alike
UNLIKE_MARGIN = 10.0  # over the chance of a jump that is cut short, which also makes two lengths differ
TAGGED_GROWTH = 0.5  # of the places that a visit may move a customer up, from one trial to the next
ANGLES = 64  # for each customer of the largest batch


class JumpLaw(NamedTuple):
    """The `law` of the change in a long queue over a visit, from the fall by `down` to the rise by `up`.

    No stage takes it further, even for a while. So many are `served` on average.
    Its discipline may tell the lengths below `threshold` apart.
    """

    threshold: int
    down: int
    up: int
    law: np.ndarray
    served: float

    @property
    def span(self) -> int:
        return self.threshold + self.down + self.up

    def reach(self, singles: int) -> Reach:
        return Reach(generic := singles + self.down, generic + self.up)

    def ripple(self, batches: dict[int, float], period: int) -> float:
        """The lengths over which a wave in the law fades, among those that do not have this period.

        A wave of frequency ω fades over σ/√(2|1 − φ(ω)|), where a cycle's change has the deviation σ and the
        characteristic function φ. Only batches bring φ back near 1.
        """
        sizes, chances = np.array(list(batches.items())).T
        steps = np.arange(len(self.law)) - self.down
        count = max(-self.law @ steps, 0.0) / (chances @ sizes)  # of the batches that make up for the visit
        variance = self.law @ steps**2 - (self.law @ steps) ** 2 + count * chances @ sizes**2
        angles = np.linspace(0, math.pi, ANGLES * int(sizes.max()))
        angles = np.append(angles, [2 * math.pi * k / size for size in sizes for k in range(1, int(size))])
        apart = np.abs(np.angle(np.exp(1j * period * angles))) / period
        angles = angles[apart > math.pi / sizes.max()]
        own, batch = (np.exp(1j * np.outer(angles, at)) @ law for at, law in ((steps, self.law), (sizes, chances)))
        return math.sqrt(variance / 2 / max(np.abs(1 - own * np.exp(count * (batch - 1))).min(initial=np.inf), 1e-30))


class _Trial(NamedTuple):
    """From the length `start`: the `law` after a visit, and the most that any stage has of each length on the way.

    From each of some lower `rungs`, all stages differ from those by at most `unlike`, but for their shift.
    """

    start: int
    law: np.ndarray
    served: float
    reached: np.ndarray
    rungs: np.ndarray
    unlike: np.ndarray

    def holds(self, threshold: int, unfelt: float) -> bool:
        return max(self.reached[: threshold + 1].max(), self.reached[-2:].max(), self.unlike[-1]) <= unfelt


@functools.lru_cache(maxsize=64)
def _trials(model: Model, queue: int) -> list[_Trial]:
    """Those that have been made, of which each is wider than the one before."""
    return []


def jumps_of(model: Model, queue: int, unfelt: float, most: float) -> JumpLaw | None:
    """All but those with the chance `unfelt`. None if its machine would need more than `most` lengths."""
    members = next(members for members in classes_of(model) if queue in members)
    own, threshold = model.queues[queue], int(threshold_levels(model)[queue])
    trials, unfelt = _trials(model, members[0]), max(unfelt, LEAST_UNFELT)
    down, up = 2 + math.ceil(drifts.most_served(own) or 1), FIRST_JUMP
    while not (trials and trials[-1].holds(threshold, unfelt)):
        if trials:
            start, _, _, reached, *_ = trials[-1]
            sides = reached[threshold : start + 1][::-1], reached[start:]
            down, up = (_further(side, FORESIGHT * unfelt) for side in sides)
            if (down, up) == (len(sides[0]) - 1, len(sides[1]) - 1):
                down *= 2
        if threshold + down + up > MARGIN**2 * min(most, MOST_SPAN):
            return None
        trials.append(_tried(model, members, threshold + down, up, max(FORESIGHT * unfelt, LEAST_UNFELT)))
    start, law, served, reached, rungs, unlike = trials[-1]
    low, high = np.flatnonzero(reached > unfelt)[[0, -1]].tolist()
    # A gate may read a length that the queue itself never falls to.
    alike = int(rungs[np.maximum.accumulate(unlike[::-1])[::-1] <= unfelt][0])
    down = max(start - low, alike - threshold, 0)
    jumps = JumpLaw(threshold, down, max(high - start, 0) + 1, law[start - down : max(high, start) + 1], served)
    return jumps if jumps.span <= most else None


def tagged_reach(model: Model, queue: int, station: Station, unfelt: float) -> Reach:
    """A tagged customer moves up by all who are served, which is further than its queue's length falls."""
    tag, singles, (generic, cap, _) = tag_for(station.queue), station.profile.cells.singles, station.profile.reach  # type: ignore[misc]
    behind, up = int(threshold_levels(model)[queue]) * (not tag.is_shut), cap - generic
    while True:
        cap = generic + behind + up
        machine = Machine(Modes(station.queue, cap, station.visit, station.resolution, most_found=generic), tag)
        rows = machine.entries
        inflow = shares_of(rows, np.ones(rows[:, PHASE].max() + 1)) * (rows[:, [LENGTH, PLACE]] == generic).all(axis=1)
        ends = machine.transforms(inflow[:, None] / inflow.sum(), np.zeros(1))[0, :, 0].real
        if 1 - ends[rows[:, PLACE] >= singles].sum() <= unfelt:
            return Reach(generic, cap, behind)
        generic += math.ceil(TAGGED_GROWTH * (generic - singles + 1))


def _further(side: np.ndarray, unfelt: float) -> int:
    """The distance at which these chances are `unfelt`, if they go on falling as they do well before their end."""
    last = len(side) - 1
    beyond = np.cumsum(side[::-1])[::-1]
    if beyond[-2:].max() <= unfelt:
        return last
    near, far = beyond[last // 2], beyond[3 * last // 4]
    steps = (last / 4) * math.log(far / unfelt) / math.log(near / far) if near > far > 0 else math.inf
    return math.ceil(np.clip(MARGIN * (3 * last / 4 + steps), 1.3 * last, MOST_LEAP * last))


def _tried(model: Model, members: list[int], start: int, up: int, unfelt: float) -> _Trial:
    own, itinerary = model.queues[members[0]], itinerary_of(model)
    process = renewals.process_of(own, DEGREE)
    resolution = resolution_for(
        model,
        lambda place: Spectrum.of(Stream.of(process, *place), 0.0, math.inf, 0.0, own.slot),
        DEGREE,
        unfelt,
        unfelt / 100,
    )
    visit, cap = itinerary.visit_of(members[0]), start + up
    first = Modes(own, cap, visit, resolution, most_found=start)
    others = {hop.stage for hop in itinerary.hops if hop.stage and hop.queue in members} - {visit}
    starts = np.unique(np.append(np.linspace(1, start - 1, RUNGS).round().astype(int), start))
    laws, serving = [], 0.0
    for modes in (first, *(Modes(own, cap, stage, resolution, False, first.begun, start) for stage in others)):
        machine = Machine(modes)
        rows = machine.entries
        inflow = shares_of(rows, process.phase_shares())[:, None] * (rows[:, LENGTH, None] == starts)
        inflow /= inflow.sum(axis=0)
        ends = machine.transforms(inflow, np.zeros(1))[0].real
        laws.append([np.bincount(rows[:, LENGTH], column, cap + 1) for column in ends.T])
        probe, shape = stays_of(machine)
        spent = machine.transforms(inflow, np.zeros(1), probe, math.prod(shape))[0].real.reshape(*shape, -1).sum(axis=2)
        serving = max(serving, spent[STEPS.index("serve"), :, -1].sum())
        laws.append(spent.sum(axis=0).T / (spent[..., -1].sum() or 1.0))
    *lower, top = np.swapaxes(laws, 0, 1)
    unlike = [
        np.abs(law[:, : rung - start] - top[:, start - rung :]).max() / UNLIKE_MARGIN
        for law, rung in zip(lower, starts[:-1].tolist(), strict=True)
    ]
    return _Trial(start, top[0], serving / own.least_work, np.abs(top).max(axis=0), starts[:-1], np.array(unlike))
