"""Slotted time: a grid of whole slots, clocks that count them, and arrivals at their boundaries.

A slot moves a queue by I + slot·G, where G is the generator that its arrivals would have as rates.
"""

import functools
import math

import numpy as np
from scipy.special import gammaln

from ctmc_polling.embedded.times import densities
from ctmc_polling.embedded.times.grids import TIE, Quadrature, TimeGrid, gauss
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model.arrivals import Arrivals, PerSlot, Renewal
from ctmc_polling.model.distributions import MOST_PHASES, Geometric, Law
from ctmc_polling.runtime import require_memory

MOST_SLOTS = 200_000  # in the longest time, since each is a point of the grid
LEAST_BATCH = 1e-16  # of the chance of any arrival in a slot


class SlotGrid(TimeGrid):
    """Its points are the boundaries from 0 to `longest`, and it has no nodes between them."""

    def __init__(self, slot: float, longest: float) -> None:
        if longest > MOST_SLOTS * slot:
            raise TooLargeError(f"a time can last more than {MOST_SLOTS:,} slots, and each slot would be followed.")
        self.slot, self.degree = slot, 0
        self.points = self.edges = slot * np.arange(math.ceil(longest / slot - TIE) + 1)

    def measures(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        require_memory(8.0 * len(self.points) * weights.shape[1], "the times of a visit's steps")
        found = np.zeros((len(self.points), weights.shape[1]))
        np.add.at(found, np.rint(times / self.slot).astype(int), weights)
        return found.T

    def survivals(self, measures: np.ndarray) -> np.ndarray:
        """A slot counts at its start."""
        return self.slot * np.pad(np.cumsum(measures[:, :0:-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))


class SlotClock:
    """After the fresh state comes each number of slots that is left. A geometric time is always fresh."""

    grid = TimeGrid(np.zeros(0), 1)

    def __init__(self, law: Law, slot: float, negligible: float) -> None:
        self.law, self._slot = law, slot
        if atoms := law.atoms():
            self.fresh = Quadrature(*atoms)
        else:
            times = slot * np.arange(math.ceil(densities.reach(law, negligible) / slot - TIE) + 1)
            self.fresh = Quadrature(times[1:], -np.diff(np.append(densities.survival(law, times[:-1]), 0.0)))

    def roughness(self, state: int) -> int:
        return 0

    def rule(self, state: int, cuts: np.ndarray) -> Quadrature:
        return Quadrature(np.array([state * self._slot]), np.ones(1)) if state else self.fresh

    def offset(self, state: int) -> None:
        return None

    def after(
        self, state: int, rule: Quadrature, times: np.ndarray, offset: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.law.atoms() is None:
            beyond = np.append(np.cumsum(rule.weights[::-1])[::-1], 0.0)
            return np.zeros(1, int), beyond[np.rint(times / self._slot).astype(int).clip(max=len(beyond) - 1), None]
        left = np.rint((rule.times - times[:, None]) / self._slot).astype(int)
        which, own = np.nonzero(left > 0)
        states, columns = np.unique(left[which, own], return_inverse=True)
        require_memory(8.0 * len(times) * len(states), "the races between a service and a timer")
        found = np.zeros((len(times), len(states)))
        np.add.at(found, (which, columns), rule.weights[own])
        return states, found


class _AtBoundaries(Arrivals):
    """From the chances in one slot."""

    def __init__(self, quiet: np.ndarray, arriving: np.ndarray, sizes: np.ndarray, slot: float) -> None:
        self._matrices = quiet / slot, arriving / slot
        self._batches = {size: float(sizes[size] / sizes.sum()) for size in np.flatnonzero(sizes).tolist()} or {1: 1.0}

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return self._matrices

    def phase_shares(self) -> np.ndarray:
        """A phase counts the slots that will pass without an arrival."""
        shares = np.cumsum(self._matrices[1][0, ::-1])[::-1]
        return shares / shares.sum() if len(shares) > 1 else np.ones(1)

    def batches(self) -> dict[int, float]:
        return self._batches


@functools.lru_cache(maxsize=256)
def at_boundaries(process: Arrivals, slot: float) -> Arrivals:
    """For per-slot, Poisson, batch and renewal arrivals."""
    if isinstance(process, PerSlot):
        return process
    if isinstance(process, Renewal):
        return _renewing(process.interarrival, slot)
    mean, batches = process.matrices(True, 0)[1].item() * slot, process.batches()
    sizes = np.bincount(list(batches), list(batches.values()))
    total: np.ndarray = np.zeros(1)
    power: np.ndarray = np.ones(1)
    for count in range(1, math.ceil(mean + 10 * math.sqrt(mean) + 20) * (mean > 0)):
        chance = math.exp(count * math.log(mean) - mean - gammaln(count + 1))
        if count > mean and chance < LEAST_BATCH * total.sum():
            break
        require_memory(100.0 * len(power) * len(sizes), "the arrivals in a slot")
        total = np.polynomial.polynomial.polyadd(total, chance * (power := np.convolve(power, sizes)))
    total[total < LEAST_BATCH * total.sum()] = 0.0
    return _AtBoundaries(np.zeros((1, 1)), np.array([[-math.expm1(-mean)]]), total, slot)


def _renewing(gap: Law, slot: float) -> Arrivals:
    """Gaps of 0 make geometric batches."""
    if isinstance(gap, Geometric):
        return _AtBoundaries(np.zeros((1, 1)), np.array([[gap.chance]]), np.array([0.0, 1.0]), slot)
    if gap.longest > MOST_PHASES * slot:
        raise TooLargeError(f"a time between arrivals can last more than {MOST_PHASES} slots, and each is a phase.")
    values, weights = SlotClock(gap, slot, 0.0).rule(0, np.zeros(0))
    again, *chances = np.bincount(np.rint(values / slot).astype(int), weights)
    arriving = np.outer(np.arange(len(chances)) == 0, np.divide(chances, 1 - again))
    sizes = again ** np.arange(math.ceil(math.log(LEAST_BATCH) / math.log(again)) if again else 1)
    return _AtBoundaries(np.eye(len(chances), k=-1), arriving, np.append(0.0, sizes), slot)


def among_boundaries(edges: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers that stand for all from 1 to the last edge, and for each of those their Lagrange polynomials.

    Each cell between two edges gets its own, near Gauss's nodes or, if it has few, all.
    """
    ends = np.unique(np.floor(edges + TIE).astype(int))
    require_memory(8.0 * ends[-1] * min(ends[-1], degree * len(ends)), "the slots of a long step")
    nodes, blocks = [], []
    for low, high in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True):
        every = np.arange(low + 1, high + 1)
        own = low + 1 + np.rint(gauss(degree).times * (high - low - 1)).astype(int)
        own = own if len(np.unique(own)) == degree < len(every) else every
        nodes.append(own)
        if own is every:
            blocks.append(np.eye(len(own)))
            continue
        is_own = np.eye(degree, dtype=bool)
        blocks.append(np.where(is_own, 1.0, (every[:, None, None] - own) / (own[:, None] - own + is_own)).prod(axis=2))
    from scipy.linalg import block_diag

    return np.concatenate(nodes), block_diag(*blocks)
