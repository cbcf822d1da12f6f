"""Where the states of a chain lie on a lattice, which tells a solver how to group and order them."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.runtime.thread_pool import gathered


class Grid(NamedTuple):
    """A hint: each state has a kind and whole coordinates, and most jumps change these little.

    Kinds are swept in the order of their stages. Kinds of one stage are solved together, line by line.
    """

    kinds: np.ndarray  # one per state
    coordinates: np.ndarray  # one row per state, from 0 up
    stages: np.ndarray  # one per kind
    extents: np.ndarray  # one per axis, above all its coordinates
    decays: np.ndarray | None = None  # a guess at how fast the log-probability falls along each axis

    def take(self, states: np.ndarray) -> "Grid":
        return self._replace(kinds=gathered(self.kinds, states), coordinates=gathered(self.coordinates, states))

    def part(self, states: np.ndarray) -> "Grid":
        """The grid of some states, with no larger extents than they need."""
        grid = self.take(states)
        return grid._replace(extents=np.array([int(axis.max(initial=0)) + 1 for axis in grid.coordinates.T]))
