"""The service time of a customer whose class is not told."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctmc_polling.model.distributions.base import ImpliedMean, Law, Phases


def side_by_side(parts: Sequence[Phases], shares: Sequence[float]) -> Phases:
    """The phases of each part in turn, and the chance of starting in each part."""
    ends = np.cumsum([len(part.initial) for part in parts])
    moves = np.zeros((ends[-1],) * 2)
    for part, end in zip(parts, ends, strict=True):
        moves[end - len(part.initial) : end, end - len(part.initial) : end] = part.moves
    initial = np.concatenate([share * part.initial for part, share in zip(parts, shares, strict=True)])
    return Phases(initial, moves, np.concatenate([part.exits for part in parts]))


@dataclass(frozen=True)
class ClassMixture(ImpliedMean):
    """One of the `laws`, with these positive `shares`. A queue with classes has it as its `service`."""

    laws: tuple[Law, ...]
    shares: tuple[float, ...]

    @property
    def is_heavy_tailed(self) -> bool:
        return any(law.is_heavy_tailed for law in self.laws)

    @functools.cached_property
    def tail_rate(self) -> float:
        return min(law.tail_rate for law in self.laws)

    @property
    def longest(self) -> float:
        return max(law.longest for law in self.laws)

    def atoms(self) -> tuple[np.ndarray, np.ndarray] | None:
        parts = [atoms for law in self.laws if (atoms := law.atoms())]
        if len(parts) < len(self.laws):
            return None
        values, which = np.unique(np.concatenate([values for values, _ in parts]), return_inverse=True)
        chances = [share * chances for (_, chances), share in zip(parts, self.shares, strict=True)]
        return values, np.bincount(which, np.concatenate(chances))

    def phases(self) -> Phases:
        return side_by_side([law.phases() for law in self.laws], self.shares)

    def _moment(self, order: int) -> float:
        return sum(share * law.moment(order) for law, share in zip(self.laws, self.shares, strict=True))
