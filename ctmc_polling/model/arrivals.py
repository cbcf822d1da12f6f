"""Arrival processes. Each is a pair of matrices for every place that the server can be."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.distributions import MOST_PHASES, Law, Phases, lasting
from ctmc_polling.model.part import ByQueue, Part
from ctmc_polling.model.phases import closed_classes, long_run_shares
from ctmc_polling.runtime import validation

MOST_QUEUES = 1000
LARGEST_BATCH = 10_000
MOST_SIZES = 1000  # each is an event of its own


class Arrivals(Part, family="arrival process"):
    """How customers come to one queue."""

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        """Phase changes without and with an arrival, while the server visits or leaves `queue`."""
        raise NotImplementedError

    def phase_shares(self) -> np.ndarray:
        return np.ones(1)

    def batches(self) -> dict[int, float]:
        """How many one arrival brings, with the probabilities."""
        return {1: 1.0}

    def mean_rate(self, visiting: bool, queue: int) -> float:
        """Of customers."""
        size = sum(size * chance for size, chance in self.batches().items())
        return size * float(self.phase_shares() @ self.matrices(visiting, queue)[1].sum(axis=1))

    def with_phases(self, phases: Callable[[Law], Phases]) -> "Arrivals":
        """The same process, where `phases` gives each law of time its linear system."""
        return self


@dataclass(frozen=True)
class Poisson(Arrivals):
    """What a queue's `arrival_rate` stands for."""

    rate: float

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, 1)), np.array([[self.rate]])

    def mean_rate(self, visiting: bool, queue: int) -> float:
        return self.rate


@dataclass(frozen=True)
class ByPosition(Arrivals, kind="by-position"):
    """Poisson arrivals at rate `visit[j]` during a visit to queue j, and `switchover[j]` after it.

    Parameters
    ----------
    visit, switchover : list of float
        A rate for each queue of the model.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> only_while_away = cp.ByPosition(visit=[0, 0.4], switchover=[0.4, 0.4])
    """

    visit: validation.Vector
    switchover: validation.Vector

    def __post_init__(self) -> None:
        self.store(
            visit=validation.rates("visit", self.visit, MOST_QUEUES),
            switchover=validation.rates("switchover", self.switchover, MOST_QUEUES),
        )

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, 1)), np.array([[(self.visit if visiting else self.switchover)[queue]]])


@dataclass(frozen=True)
class Map(Arrivals, kind="map"):
    """A Markovian arrival process: `d1` holds the phase changes that bring a customer, `d0` the others.

    Parameters
    ----------
    d0, d1 : matrix
        Their sum is the generator of the phases.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> arrivals = cp.Map(d0=[[-1.1, 0.1], [0.1, -0.1]], d1=[[1, 0], [0, 0]])
    >>> queue = cp.Queue(arrivals=arrivals, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    3.317
    """

    d0: validation.Matrix
    d1: validation.Matrix

    def __post_init__(self) -> None:
        d0 = validation.square("d0", self.d0, MOST_PHASES)
        d1 = validation.square("d1", self.d1, MOST_PHASES)
        if len(d0) != len(d1):
            raise ModelError(f"d0 has {len(d0)} rows but d1 has {len(d1)}. They must be equal.")
        d0, d1 = rounding.arrival_matrices(d0, d1)
        self.store(d0=d0, d1=d1)
        classes = closed_classes(np.add(self.d0, self.d1))
        if len(classes) > 1:
            raise ModelError(
                f"phases {classes[0][0]} and {classes[1][0]} of d0 + d1 never reach each other, "
                "so the long run depends on the start. Connect them."
            )

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        quiet = np.array(self.d0)
        np.fill_diagonal(quiet, 0)
        return quiet, np.array(self.d1)

    def phase_shares(self) -> np.ndarray:
        return long_run_shares(np.add(self.d0, self.d1))


@dataclass(frozen=True)
class Batch(Arrivals, kind="batch"):
    """Batches at the Poisson `rate`, of `sizes[j]` customers with probability `probabilities[j]`.

    Parameters
    ----------
    rate : float
        Of the batches.
    sizes : list of int
        Each from 1 to 10,000.
    probabilities : list of float
        One for each size. They sum to 1.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> arrivals = cp.Batch(0.25, [1, 3], [0.5, 0.5])
    >>> queue = cp.Queue(arrivals=arrivals, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    2.5
    """

    rate: float
    sizes: tuple[int, ...]
    probabilities: validation.Vector

    def __post_init__(self) -> None:
        sizes = validation.vector("sizes", self.sizes, MOST_SIZES)
        self.store(
            rate=validation.non_negative("rate", self.rate),
            sizes=tuple(validation.whole(f"sizes[{j}]", size, 1, LARGEST_BATCH) for j, size in enumerate(sizes)),
            probabilities=rounding.distribution("probabilities", self.probabilities, MOST_SIZES),
        )
        if len(self.sizes) != len(self.probabilities):
            raise ModelError(
                f"there are {len(self.sizes)} sizes but {len(self.probabilities)} probabilities. "
                "Give one for each size."
            )

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, 1)), np.array([[self.rate]])

    def batches(self) -> dict[int, float]:
        chances = np.bincount(self.sizes, self.probabilities) / sum(self.probabilities)
        return {size: float(chances[size]) for size in np.flatnonzero(chances).tolist()}


@dataclass(frozen=True)
class PerSlot(Arrivals, kind="per-slot"):
    """In a model with a `slot`: n customers come at a boundary with the probability `probabilities[n]`.

    Parameters
    ----------
    probabilities : list of float
        Of 0, 1, 2, ... arrivals. They sum to 1.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cells = cp.PerSlot([0.6, 0.3, 0.1])
    >>> queue = cp.Queue(arrivals=cells, service=cp.Deterministic(1), discipline="exhaustive")
    >>> round(cp.solve(cp.Model([queue], slot=1)).waiting_time(0).mean(), 3)
    0.4
    """

    probabilities: validation.Vector
    slot: float = dataclasses.field(default=1.0, init=False, repr=False)  # the model sets it

    def __post_init__(self) -> None:
        self.store(probabilities=rounding.distribution("probabilities", self.probabilities, MOST_SIZES))

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean number of batches in a unit of time."""
        return np.zeros((1, 1)), np.array([[math.fsum(self.probabilities[1:]) / self.slot]])

    def batches(self) -> dict[int, float]:
        total = math.fsum(self.probabilities[1:])
        return {size: chance / total for size, chance in enumerate(self.probabilities) if size and chance} or {1: 1.0}


@dataclass(frozen=True)
class FiniteSource(Arrivals, kind="finite-source"):
    """Each of some `sources` that has no customer in this queue sends one at the `rate`.

    Parameters
    ----------
    sources : int
        At least 1.
    rate : float
        Of one source.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> machines = cp.FiniteSource(sources=2, rate=1)
    >>> queue = cp.Queue(arrivals=machines, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    0.5
    """

    sources: int
    rate: float

    def __post_init__(self) -> None:
        self.store(
            sources=validation.whole("sources", self.sources, 1), rate=validation.non_negative("rate", self.rate)
        )

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        """While the queue is empty."""
        return np.zeros((1, 1)), np.array([[self.sources * self.rate]])


@dataclass(frozen=True)
class Renewal(Arrivals, kind="renewal"):
    """Independent times between arrivals, with the law `interarrival`.

    Parameters
    ----------
    interarrival : law
        It must take some time.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> arrivals = cp.Renewal(cp.Erlang(stages=2, mean=2))
    >>> queue = cp.Queue(arrivals=arrivals, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    0.618
    """

    interarrival: Law

    def __post_init__(self) -> None:
        with validation.within("interarrival"):
            self.store(interarrival=lasting(Law.read(self.interarrival)))

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return _Restarting(self.interarrival.phases()).matrices(visiting, queue)

    def phase_shares(self) -> np.ndarray:
        return long_run_shares(np.add(*self.matrices(True, 0)))

    def mean_rate(self, visiting: bool, queue: int) -> float:
        return 1 / self.interarrival.moment(1)

    def with_phases(self, phases: Callable[[Law], Phases]) -> Arrivals:
        return _Restarting(phases(self.interarrival))


class _Restarting(Arrivals):
    """A linear system that starts again whenever it ends. Its rates may be negative."""

    def __init__(self, phases: Phases) -> None:
        self._phases = phases

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return self._phases.moves, np.outer(self._phases.exits, self._phases.initial)

    def phase_shares(self) -> np.ndarray:
        if min(part.min() for part in self._phases) >= 0:
            return long_run_shares(np.add(*self.matrices(True, 0)))
        times = np.linalg.solve(-self._phases.generator.T, self._phases.initial)
        return times / times.sum()


@dataclass(frozen=True)
class JointArrival(Part):
    """A Poisson stream that brings `counts[queue]` customers to each of these queues at once.

    Parameters
    ----------
    rate : float
        Of the stream.
    counts : dict
        A whole number for some queues, by name or position.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> pairs = cp.JointArrival(0.05, {"voice": 1, "data": 2})
    >>> model = cp.Model(cp.load_example("voice-and-data").queues, joint_arrivals=[pairs])
    >>> [round(row["load"], 3) for row in cp.solve(model, 1e-3).summary().rows]
    [0.35, 0.375]
    """

    rate: float
    counts: Mapping[int | str, int]

    def __post_init__(self) -> None:
        whole = functools.partial(validation.whole, low=0, high=LARGEST_BATCH)
        self.store(rate=validation.non_negative("rate", self.rate), counts=ByQueue("counts", self.counts, whole))
        if not self.counts:
            raise ModelError("counts brings nobody. Give at least one queue a count of 1 or more.")
