"""Arrival processes. Each is a pair of matrices for every place that the server can be."""

from dataclasses import dataclass

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.distributions import MOST_PHASES
from ctmc_polling.model.part import Part
from ctmc_polling.model.phases import closed_classes, long_run_shares
from ctmc_polling.runtime import validation

MOST_QUEUES = 1000


class Arrivals(Part, family="arrival process"):
    """How customers come to one queue."""

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        """Phase changes without and with an arrival, while the server visits or leaves `queue`."""
        raise NotImplementedError

    def phase_shares(self) -> np.ndarray:
        return np.ones(1)

    def mean_rate(self, visiting: bool, queue: int) -> float:
        return float(self.phase_shares() @ self.matrices(visiting, queue)[1].sum(axis=1))


@dataclass(frozen=True)
class Poisson(Arrivals):
    """What a queue's `arrival_rate` stands for."""

    rate: float

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, 1)), np.array([[self.rate]])


@dataclass(frozen=True)
class ByPosition(Arrivals, kind="by-position"):
    """Poisson arrivals at rate `visit[j]` during a visit to queue j, and `switchover[j]` after it."""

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
    """A Markovian arrival process: `d1` holds the phase changes that bring a customer, `d0` the others."""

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
