"""A cycle as tables for the kernel, which takes the common cycles. `Branching.lap` takes all, in NumPy."""

import itertools
from typing import NamedTuple

import numpy as np

from ctmc_polling.calculus.closed_forms import like
from ctmc_polling.calculus.curves import either
from ctmc_polling.runtime import checkpoint, cores
from ctmc_polling.runtime.thread_pool import parallel_map
from ctmc_polling.transforms.branching.cycle import BranchingCycle
from ctmc_polling.transforms.branching.visits import Blend, Empty, GoOn, Keep, Once

# In steps, each of one point through one stop.
STEPS_PER_CALL = 2e7  # between which Ctrl-C is heard
STEPS_PER_THREAD = 5e4


class CompiledCycle(NamedTuple):
    stops: np.ndarray
    chances: np.ndarray
    rates: np.ndarray
    pieces: np.ndarray

    @classmethod
    def of(cls, cycle: BranchingCycle) -> "CompiledCycle | None":
        """None unless single customers get a discipline of Resing's, and every time has `pieces`."""
        if not (cycle.has_customers and cycle.is_plain and all(curve.pieces for curve in cycle.curves)) or cycle.parked:
            return None
        rows, chances, pieces = [], [], list[tuple[float, float, int]]()
        for stop, following in zip(cycle.stops, [*cycle.stops[1:], cycle.stops[0]], strict=True):
            rule, share = stop.visit.rule, 1.0
            if isinstance(rule, Blend) and isinstance(rule.second, Keep):
                share = rule.share
                rule = rule.first
            if not isinstance(rule, Once | Empty | GoOn):
                return None
            ends = [len(pieces)]
            for time in (stop.visit.service, stop.switchover):
                pieces += time.pieces if time else ()
                ends.append(len(pieces))
            rows.append((stop.visit.row, following.closes_gate, *ends))
            chances.append((share, rule.p if isinstance(rule, GoOn) else float(isinstance(rule, Empty))))
        rates = [(stop.visit.inflow.linear, stop.switching.linear) for stop in cycle.stops]
        return cls(np.array(rows, np.int64), np.array(chances), np.array(rates), np.array(pieces, float))

    @property
    def roots(self) -> int:
        """Those that one lap must find."""
        return int(np.count_nonzero(self.chances[:, 1]))

    def laps(self, y: np.ndarray, count: int) -> np.ndarray | None:
        """As `Branching.lap`, so many times. If it loses a root it gives None, and leaves y alone."""
        from ctmc_polling.transforms.branching import kernels

        points = np.array(y.reshape(len(y), -1), complex, order="C")
        size = points.shape[1]
        total, factors = np.zeros((2, size), complex)
        most = max(int(STEPS_PER_CALL / (len(self.stops) * (size + kernels.WIDTH))), 1)
        for done in range(0, count, most):
            now = min(most, count - done)
            threads = int(np.clip(now * len(self.stops) * size / STEPS_PER_THREAD, 1, cores()))
            ends = np.linspace(0, -(-size // kernels.WIDTH), threads + 1).astype(int) * kernels.WIDTH
            calls = [(low, min(high, size), now) for low, high in itertools.pairwise(ends.tolist())]
            if not all(parallel_map(lambda _, call: kernels.laps(*call, points, factors, *self), calls, threads)):
                return None
            total = either(total, factors)
            checkpoint()
        y[...] = like(y, points).reshape(y.shape)
        return like(y, total).reshape(y.shape[1:])
