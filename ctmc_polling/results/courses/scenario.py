"""What a transient follows: a model, its state at time 0, and its demand from then on."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.queues import MOST_CLASSES, Queue
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import has_numbers_of, with_faster_arrivals
from ctmc_polling.model.varying.profiles import DemandProfile, peak_rates, read_changes
from ctmc_polling.runtime import validation

MOST_AT_START = 10**9


class Scenario(NamedTuple):
    """`present` has the customers at time 0, for each queue by class. The server has just left the stop `last_stop`.

    The profile that holds is `profile`, whose factors are those of `model`. The user's own may be for another model,
    and is kept as `asked`.
    """

    model: Model
    present: tuple[tuple[int, ...], ...]
    last_stop: int
    profile: DemandProfile
    asked: DemandProfile

    @classmethod
    def of(cls, model: Model, start: object, leaving: int | str | None, profile: object) -> "Scenario":
        size = len(model.queues)
        given = [0] * size if start is None else validation.items("start", start, MOST_QUEUES)
        if len(given) != size:
            raise ModelError(f"start has {len(given)} lengths, but the model has {size} queues.")
        stops = [stop.queue for stop in model.stops]
        last_stop = -1 if leaving is None else -1 - stops[::-1].index(model.position(leaving))
        demand = DemandProfile.of(*read_changes(model, profile))
        return cls(model, tuple(map(_by_class, model.queues, given)), last_stop, demand, demand)

    @property
    def lengths(self) -> np.ndarray:
        """At time 0."""
        return np.array(list(map(sum, self.present)))

    def going_on(self, time: float, model: Model, profile: object) -> "Scenario":
        """This one up to `time`, and from then on another model under another profile."""
        changes, factors = read_changes(model, profile)
        first = changes.min(initial=math.inf)
        for start, _, earlier in self.asked.between(time, first) if first > time else ():
            if (earlier != 1).any():
                raise ModelError(
                    f"the profile of start has a factor other than 1 at time {start:g}, and this call does not say "
                    f"whether that still holds. Give the profile again, or one that begins with ({time:g}, factor)."
                )
        asked = DemandProfile.of(changes, factors)
        if (speeds := _speeds(model, self.model)) is not None:
            return self._replace(model=model, profile=self.profile.scaled(speeds).then(time, asked), asked=asked)
        if (speeds := _speeds(self.model, model)) is not None:
            return self._replace(profile=self.profile.then(time, asked.scaled(speeds)), asked=asked)
        raise ModelError(
            "start comes from a model that differs in more than the speed of its arrivals, so its state may mean "
            "nothing in this one. Give the same model, with a profile for the demand."
        )


def _speeds(model: Model, other: Model) -> np.ndarray | None:
    """The factor for each queue's arrivals that turns the first model into the other, if there is one."""
    if model == other:
        return np.ones(len(model.queues))
    if model.names != other.names:
        return None
    rates = peak_rates(model)
    speeds = np.divide(peak_rates(other), rates, out=np.ones(len(rates)), where=rates > 0)
    try:
        return speeds if has_numbers_of(with_faster_arrivals(model, speeds), other) else None
    except ModelError:
        return None


def _by_class(queue: Queue, given: object) -> tuple[int, ...]:
    what, size = f"the start length of queue {queue.name!r}", len(queue.services)
    if queue.classes and isinstance(validation.as_lists(given), list | tuple):
        counts = [validation.whole(what, count, 0) for count in validation.items(what, given, MOST_CLASSES)]
    else:
        counts = [count] if (count := validation.whole(what, given, 0, queue.room or MOST_AT_START)) else [0] * size
    if len(counts) != size:
        raise ModelError(
            f"{what} must say how many there are of each of its {size} classes. Give a list in its place, such as "
            f"{[sum(counts), *[0] * (size - 1)]}."
        )
    validation.whole(what, sum(counts), 0, queue.room or MOST_AT_START)
    return tuple(counts)
