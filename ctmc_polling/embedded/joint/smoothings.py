"""How many functions each queue's length gets, and which lengths stay apart from them."""

import math

import numpy as np

from ctmc_polling.embedded.joint.bases import Norm, Smoothing
from ctmc_polling.embedded.joint.stations import Profile
from ctmc_polling.embedded.tensors.norms import stormy_power
from ctmc_polling.embedded.times import renewals
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.system import Model

HUMP_ROOT = 6.0  # the root of the mean length at a visit's start at which a queue gets twice the functions
SINGLES_SHARE = 0.3  # of the functions
FULL_FUNCTIONS = 2.0  # times as many more, for a queue that is always full, since its law has edges
HEAPED = 0.1  # of the mean mass of a length: a cap that has more is an edge of the law
LEAST_FUNCTIONS = 8
MANY_QUEUES = 8  # from which on the functions must resolve Poisson's law at every length, since their ripples multiply
# The functions turn a rare long queue into ripples, which grow with the power of the tail in them and multiply from
# queue to queue. So that power is this many times the stormy climate's.
SHAPE = 1.4


def norms_of(model: Model, profiles: tuple[Profile, ...], functions: int, degree: int) -> list[Norm]:
    services = np.array([queue.service.moment(1) for queue in model.queues])
    means = np.array([profile.law @ profile.cells.points for profile in profiles])
    unit = max(services @ means, services.max())
    smoothings = [
        _smoothing(queue, profile, len(profiles), functions, degree)
        for queue, profile in zip(model.queues, profiles, strict=True)
    ]
    return [Norm(smoothing, service / unit) for smoothing, service in zip(smoothings, services, strict=True)]


def _smoothing(queue: Queue, profile: Profile, queues: int, fewest: int, degree: int) -> Smoothing:
    """A long visit needs more functions, since its queue is near a narrow Poisson law at every instant."""
    if not profile.cells.is_capped:  # whose cells are functions already
        return Smoothing(0, 0.0, 1.0, ())
    hump = min(profile.between, found := float(profile.polled @ np.arange(profile.cap + 1)))
    functions = round(fewest * (1 + math.sqrt(hump) / HUMP_ROOT))
    fresh = hump / (found or 1.0) * min(queues / MANY_QUEUES, 1.0)
    functions = max(functions, round(math.sqrt(fresh * profile.cap * fewest)))
    functions = round(functions * (1 + FULL_FUNCTIONS * (profile.cap == queue.room) * profile.polled[-1] ** 0.25))
    # An idle server finds one arrival, or a few. The longer the queues at its visits, the rarer that is.
    firsts = 1 + int(SINGLES_SHARE * functions * profile.polled[:3].sum() ** 0.25)
    sizes = list(renewals.process_of(queue, degree).batches())
    singles = {
        *range(firsts),
        *sizes[: functions * (firsts > 1)],
        queue.room or 0,
        profile.cap * (profile.law[-1] > HEAPED / (profile.cap + 1)),
    }
    shape = SHAPE * stormy_power(queues)
    return Smoothing(max(functions - firsts // 2, LEAST_FUNCTIONS), shape, 1 + hump, tuple(singles))
