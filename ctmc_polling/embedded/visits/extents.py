"""How long a stage can take, from a law of its queue at its start."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.times.densities import few_atoms
from ctmc_polling.embedded.times.grids import distinct, sums
from ctmc_polling.embedded.visits.machines import Machine

ORDER = 6  # of the moments, which bound a heavy tail better than Chernoff's bound does
TILTS = 2.0 ** np.array([-2, -1, -0.5, 0, 0.5, 1, 1.4, 2, 3, 4, 5])  # over the length of a typical long visit
MOST_EXPONENT = 100.0
WIDEST_TILT = 12.0  # times the width of a cell, within which an exponential is still a polynomial
MOST_ATOMS = 300


class Extent(NamedTuple):
    """The duration's moments, some θ with E exp(θT), and the values that it may take with a positive probability."""

    moments: np.ndarray
    tilts: np.ndarray
    tilted: np.ndarray
    atoms: np.ndarray
    slot: float = 0.0  # of which it is a multiple

    @property
    def scale(self) -> float:
        """Of the durations that make up its variance."""
        return float(self.moments[3] / self.moments[2])

    def tail(self, times: np.ndarray) -> np.ndarray:
        """A bound on P(T >= t)."""
        logs = np.log(np.maximum(times, 1e-300))[:, None]
        by_moments = (np.log(self.moments) - np.arange(len(self.moments)) * logs).min(axis=1)
        return np.exp(
            np.minimum(by_moments, (np.log(self.tilted) - np.outer(times, self.tilts)).min(axis=1, initial=0))
        )

    def longest(self, share: float, damping: float = 0.0) -> float:
        """Longer durations make up less than this share of the second moment, or of the damped mass."""
        times = self.scale * 2 ** np.arange(-3, 40, 0.125)
        sizes = np.exp(-damping * times) if damping else times**2 / self.moments[2]
        return float(times[np.flatnonzero(self.tail(times) * sizes > share).max(initial=0)] * 1.05)


def moments_of(machine: Machine, law: np.ndarray, order: int) -> np.ndarray:
    """E Tᵏ for k from 0 to `order`."""
    edges, network = machine.edges, machine.network
    tables = [(edges.measures @ (machine.points**k / math.factorial(k))).astype(complex) for k in range(order + 1)]
    series = [network.masses(law[:, None])]
    for k in range(order + 1):
        if k:
            series.append(sum(edges.carried(tables[j], series[k - j], machine.size) for j in range(1, k + 1)))  # type: ignore[arg-type]
        network.passed(np.array([tables[0], 0 * tables[0]]), series[k])
    return np.array([masses[machine.gone :, 0].sum() * math.factorial(k) for k, masses in enumerate(series)])


def extent_of(machine: Machine, law: np.ndarray, accuracy: float) -> Extent | None:
    """None if the stage takes no time."""
    moments = np.abs(moments_of(machine, law / law.sum(), ORDER))
    if not moments[ORDER]:
        return None
    grid, used = machine.modes.resolution.grid, np.unique(machine.edges.measures.indices)
    widest = np.diff(grid.edges)[grid.cells(grid.points[used[used >= len(grid.edges)]])[0]].max(initial=0.0)
    tilts = TILTS * moments[2] / moments[3]
    tilts = tilts[(tilts * widest <= WIDEST_TILT) & (tilts * grid.points[used].max() <= MOST_EXPONENT)]
    tilted = []
    for table in machine.edges.transforms(machine.points, -tilts):
        masses = machine.network.masses(law[:, None] / law.sum())
        if not (machine.network.passed(table, masses) and 1 <= (total := masses[machine.gone :, 0].sum()) < math.inf):
            break
        tilted.append(total)
    extent = Extent(moments, tilts[: len(tilted)], np.array(tilted), np.zeros(0), grid.slot)
    return extent._replace(atoms=_atoms(machine, extent.longest(accuracy)))


def _atoms(machine: Machine, longest: float) -> np.ndarray:
    queue, stage = machine.modes.queue, machine.modes.stage
    own = [atoms for law in queue.laws() if (atoms := few_atoms(law)) is not None]
    starts = np.concatenate([[0.0], *own])
    services = few_atoms(queue.service) if stage.first == "visit_start" else None
    found = None if services is None else sums(starts[starts <= longest], services, longest, MOST_ATOMS)
    legs = few_atoms(stage.leg) if stage.leg else None
    every = distinct(np.add.outer(starts if found is None else found, [0.0] if legs is None else legs))
    return every[every <= longest][:MOST_ATOMS]
