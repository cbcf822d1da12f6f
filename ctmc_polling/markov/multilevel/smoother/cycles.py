"""The linear multilevel cycles, as schedules of tasks. tests/support/plain_cycles.py has them as sparse matrices."""

import itertools
from collections.abc import Callable

import numpy as np

from ctmc_polling.markov.multilevel.smoother import steps
from ctmc_polling.markov.multilevel.smoother.levels import ChainLevel, CoarseLevel, FineLevel
from ctmc_polling.markov.multilevel.smoother.schedule import Schedule, Tasks, address, at_once, tasks


class Cycles:
    """A cycle improves `fine.x`, or `packed`, which holds just enough to settle the next sweep.

    That is the entries which the sweep reads or, if those are far more, what it lags from them.
    """

    def __init__(self, fine: FineLevel) -> None:
        self.fine = fine
        self._packs_lagged = 3 * len(fine.fed) < 2 * len(fine.read) and not fine.self_lags.any()
        self.packed_states = fine.fed if self._packs_lagged else fine.read
        self.packed = np.empty(len(self.packed_states))
        self.use([])

    def use(self, coarse: list[CoarseLevel]) -> None:
        """The caller fills in `coarsest_inverse`, whenever it updates the coarse operators."""
        self.coarse = coarse
        self.coarsest_inverse = np.empty((coarse[-1].size if coarse else 0,) * 2)
        self._schedules: dict[str, Schedule] = {}
        self._visits: dict[int, np.ndarray] = {}  # the tasks below each level

    def level(self, depth: int) -> ChainLevel:
        return self.coarse[depth - 1] if depth else self.fine

    def sweep_lagged(self, lagged: np.ndarray, out: np.ndarray) -> None:
        """What one sweep makes of an error that is given by what it lags."""
        fine = self.fine
        listed = fine.sweeping(fine.x)[1:] + fine.lagging(fine.x)
        fine.play(self._copying_lagged(steps.PUT, lagged) + listed + self._copying_lagged(steps.TAKE, out), lagged, out)

    def _cycling(self, depth: int, rhs: np.ndarray | None, from_zero: bool) -> Tasks:
        level = self.level(depth)
        if not self.coarse:
            return level.sweeping(level.x, rhs, from_zero)
        if depth == len(self.coarse):
            arrays = map(address, (level.x, rhs, self.coarsest_inverse))
            return tasks(steps.MULTIPLY, at_once([0, level.size]), level.address, *arrays)
        # A sweep that lags at every state smooths weakly, and on a coarse level a second one is cheap.
        is_weak = depth > 0 and len(level.fed) == level.size
        coarse = self.coarse[depth]
        after = level.sweeping(level.x, rhs) * (1 + is_weak)
        if depth not in self._visits:
            cycles = (self._cycling(depth + 1, coarse.rhs, not visit) for visit in range(coarse.visits))
            self._visits[depth] = np.concatenate(list(itertools.chain(*cycles)))
        # A second visit goes on from the sweep that ended the first.
        before = level.sweeping(level.x, rhs, from_zero) if from_zero or not depth else []
        return before + coarse.restricting(from_zero) + [self._visits[depth]] + coarse.prolonging() + after

    def _copying_lagged(self, step: int, vector: np.ndarray) -> Tasks:
        fine = self.fine
        return tasks(step, fine.fed_shares, fine.address, address(fine.lagged), address(vector), steps.FED)

    def _packing(self, x: np.ndarray, out: np.ndarray) -> Tasks:
        fine = self.fine
        if self._packs_lagged:
            return fine.lagging(x) + self._copying_lagged(steps.TAKE, out)
        return tasks(steps.TAKE, fine.read_shares, fine.address, address(x), address(out), steps.READ)

    def _from_packed(self, listed: Tasks) -> Tasks:
        """These tasks, which begin by lagging `fine.x`, from `packed` instead."""
        fine = self.fine
        if self._packs_lagged:
            return self._copying_lagged(steps.PUT, self.packed) + listed[1:]
        return (
            tasks(steps.PUT, fine.read_shares, fine.address, address(fine.x), address(self.packed), steps.READ) + listed
        )

    def pack(self, x: np.ndarray) -> np.ndarray:
        self.fine.play(self._packing(x, out := np.empty_like(self.packed)), x, out)
        return out

    def _play(self, name: str, listing: Callable[[], Tasks]) -> None:
        if name not in self._schedules:
            owners = self.fine, self.coarse, self.packed, self.coarsest_inverse
            self._schedules[name] = Schedule(listing(), self.fine.size, *owners)
        self._schedules[name].play()

    def precondition(self) -> None:
        """One cycle on x (I − P) = fine.rhs from zero, which gives both `fine.x` and `packed`."""
        self._play(
            "precondition", lambda: self._cycling(0, self.fine.rhs, True) + self._packing(self.fine.x, self.packed)
        )

    def propagate_packed(self) -> None:
        """What one cycle leaves of the error in `packed`."""
        x, packed = self.fine.x, self.packed
        self._play("packed", lambda: self._from_packed(self._cycling(0, None, False)) + self._packing(x, packed))

    def unpack(self) -> np.ndarray:
        """Extend a solution in `packed` to all of `fine.x`, by a sweep."""
        self._play("unpack", lambda: self._from_packed(self.fine.sweeping(self.fine.x, self.fine.rhs)))
        return self.fine.x
