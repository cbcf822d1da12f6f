"""Demand that changes: how fast each queue's arrival process runs, from each of some times on."""

import itertools
import math
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import ByPosition, PerSlot, Renewal
from ctmc_polling.model.distributions import ROW_ROUNDING, Geometric
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.scope import PHASE_TYPE
from ctmc_polling.model.slots import require_whole
from ctmc_polling.model.system import Model, as_vector
from ctmc_polling.runtime import validation

MOST_CHANGES = 100_000
SAME_FACTOR = 1e-9  # relative; factors that were computed from rates differ by their rounding


class DemandProfile(NamedTuple):
    """`factors` has a row for each of `times`, which rise from 0, and a column for each queue."""

    times: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, factors: np.ndarray) -> "DemandProfile":
        """Before the first time the factor is 1. A row that changes nothing is left out."""
        if not len(times) or times[0] > 0:
            times, factors = np.append(0.0, times), np.vstack([np.ones(factors.shape[1]), factors])
        changes = np.append(True, np.diff(factors, axis=0).any(axis=1))
        return cls(times[changes], factors[changes])

    def between(self, start: float, end: float) -> Iterator[tuple[float, float, np.ndarray]]:
        """The stretches with constant factors: where each starts, where it ends, and those. There is at least one."""
        first = int(np.searchsorted(self.times, start, "right")) - 1
        last = max(int(np.searchsorted(self.times, end)), first + 1)
        ends = itertools.pairwise([start, *self.times[first + 1 : last].tolist(), end])
        return ((*pair, factors) for pair, factors in zip(ends, self.factors[first:last], strict=True))

    def then(self, time: float, later: "DemandProfile") -> "DemandProfile":
        """This one up to `time`, and from then on the other."""
        stretches = [*(self.between(0.0, time) if time else ()), *later.between(time, math.inf)]
        starts, _, factors = zip(*stretches, strict=True)
        return DemandProfile.of(np.array(starts), np.array(factors))

    def scaled(self, factors: np.ndarray) -> "DemandProfile":
        return DemandProfile.of(self.times, self.factors * factors)

    def clocks(self, times: np.ndarray) -> np.ndarray:
        """[time, queue]: how far its arrival process has run by then."""
        passed = np.cumsum(np.diff(self.times)[:, None] * self.factors[:-1], axis=0)
        rows = np.searchsorted(self.times, times, "right") - 1
        before = np.vstack([0 * self.factors[0], passed])[rows]
        return before + (times - self.times[rows])[:, None] * self.factors[rows]


def read_changes(model: Model, profile: object) -> tuple[np.ndarray, np.ndarray]:
    """The times of a user's list of (time, factor), and a row of factors for each."""
    profile = validation.as_lists(profile)
    is_empty = profile is None or (isinstance(profile, list | tuple) and not profile)
    times: list[float] = []
    factors = []
    for i, entry in enumerate([] if is_empty else validation.items("profile", profile, MOST_CHANGES)):
        with validation.within(f"profile[{i}]"):
            if not isinstance(pair := validation.as_lists(entry), list | tuple) or len(pair) != 2:
                raise ModelError(f"give a time and a factor, as in (5, 2.5), not {validation.shown(entry)}.")
            time = float(at_boundaries(model, np.array([validation.non_negative("time", pair[0])]))[0])
            if times and time <= times[-1]:
                raise ModelError(f"the times of a profile must increase, but {time:g} follows {times[-1]:g}.")
            times.append(time)
            factors.append(_read_factors(model, validation.as_lists(pair[1])))
    return np.array(times), np.reshape(factors, (len(times), len(model.queues)))


def at_boundaries(model: Model, times: np.ndarray) -> np.ndarray:
    """In slotted time, each as its number of slots times the slot, so that equal times are equal to the last digit."""
    require_whole("the time", times, model.slot)
    return np.rint(times / model.slot) * model.slot if model.slot else times


def _read_factors(model: Model, given: object) -> np.ndarray:
    size = len(model.queues)
    if given is None or isinstance(given, numbers.Number | str):
        factors = np.full(size, validation.non_negative("factor", given))
    elif len(factors := np.array(validation.rates("factor", given, MOST_CHANGES))) != size:
        raise ModelError(f"there are {len(factors)} factors, but the model has {size} queues. Give one, or one each.")
    for _, group in model.joint_groups:
        for (first, _), (second, _) in itertools.pairwise(group):
            if not math.isclose(factors[first], factors[second], rel_tol=SAME_FACTOR):
                raise ModelError(
                    f"a joint arrival feeds both {model.names[first]!r} and {model.names[second]!r}, so it cannot "
                    f"run at both their factors, {factors[first]:g} and {factors[second]:g}. Give them the same."
                )
    for queue, factor in zip(model.queues, factors, strict=True):
        if factor * (some := chance_per_slot(queue)) > 1 + ROW_ROUNDING:
            raise ModelError(
                f"at the factor {factor:g}, a slot would have arrivals to queue {queue.name!r} with the probability "
                f"{factor * some:g}. The factor can be at most {1 / some:g}."
            )
    return factors


def chance_per_slot(queue: Queue) -> float:
    """That a boundary brings anybody, for arrivals that are given by this chance. For all others it is 0."""
    match queue.arrivals:
        case PerSlot(probabilities=chances):
            return min(math.fsum(chances[1:]), 1.0)
        case Renewal(interarrival=Geometric() as gap):
            return gap.chance
    return 0.0


def peak_rates(model: Model) -> np.ndarray:
    """Of the customers who come to each queue from outside, in the phase and at the position where most do.

    For a renewal stream without phases it is the mean rate.
    """
    rates = np.zeros(len(model.queues))
    for i, queue in enumerate(model.queues):
        process = queue.arrival_process
        if isinstance(process, ByPosition):
            rates[i] = max(process.visit + process.switchover)
        elif isinstance(process, Renewal) and type(process.interarrival) not in PHASE_TYPE:
            rates[i] = process.mean_rate(True, 0)
        else:
            size = sum(size * chance for size, chance in process.batches().items())
            rates[i] = size * process.matrices(True, 0)[1].sum(axis=1).max()
    for rate, group in model.joint_groups:
        rates += rate * as_vector(group, len(rates))
    return rates
