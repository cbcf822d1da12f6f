"""What every law of a time has."""

import functools
import math
import numbers
from typing import NamedTuple, Self

import numpy as np

from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.model.part import Part
from ctmc_polling.model.phases import rewards_until_exit
from ctmc_polling.runtime import validation

MOST_PHASES = 500
# The fastest rate times the longest mean time, up to which a solve that subtracts has a relative error below 1e-10.
MOST_STIFFNESS = 1e6
LEAST_FITTED_SCV = 0.05  # twenty phases, which a chain of a few queues can still hold
ROW_ROUNDING = 4e-16  # of its diagonal: what a row that is meant to sum to zero may miss in doubles


class Phases(NamedTuple):
    """A phase-type law: where it starts, its rates between phases, and its rates of ending."""

    initial: np.ndarray
    moves: np.ndarray
    exits: np.ndarray

    @property
    def generator(self) -> np.ndarray:
        return self.moves - np.diag(self.moves.sum(axis=1) + self.exits)

    def reachable(self) -> "Phases":
        """The same law, without the phases that it never enters."""
        kept = self.initial > 0
        while (more := kept | self.moves[kept].any(axis=0)).sum() > kept.sum():
            kept = more
        return Phases(self.initial[kept], self.moves[np.ix_(kept, kept)], self.exits[kept])

    def residual_moments(self, order: int) -> np.ndarray:
        """E[remaining time ** order] from each phase: order! (−T)^−order 1."""
        moments = np.ones(len(self.initial))
        for k in range(1, order + 1):
            moments = k * rewards_until_exit(self.moves, self.exits, moments)
        return moments

    def renewals_within(self, timer: "Phases") -> float | None:
        """How many of these times, one after another, end before `timer` does. None if rounding would hide it."""
        renewing = self._replace(moves=self.moves + np.outer(self.exits, self.initial), exits=0 * self.exits)
        np.fill_diagonal(renewing.moves, 0)
        own = np.eye(len(self.initial))
        timers = np.eye(len(timer.initial))
        if len(own) * len(timers) <= MOST_PHASES:
            moves = np.kron(timer.moves, own) + np.kron(timers, renewing.moves)
            counts = rewards_until_exit(moves, np.repeat(timer.exits, len(own)), np.tile(self.exits, len(timers)))
            return float(np.kron(timer.initial, self.initial) @ counts)
        fastest = max(-self.generator.min(), -timer.generator.min())
        if fastest * timer.residual_moments(1).max() > MOST_STIFFNESS:
            return None
        from scipy.linalg import solve_sylvester

        # stay[i, j] is the mean time spent in the timer's phase i and this law's phase j.
        stay = solve_sylvester(timer.generator.T, renewing.generator, -np.outer(timer.initial, self.initial))
        return float(stay.sum(axis=0) @ self.exits)


class Law(Part, family="law"):
    """The law of a time. One that takes no time at all is false, like a time that is left out."""

    def moment(self, k: int) -> float:
        """E Xᵏ, which may be infinite."""
        try:
            return self._moment(k if type(k) is int and k >= 0 else validation.whole("k", k, 0))
        except OverflowError:
            return math.inf

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether its tail falls more slowly than any exponential one."""
        return False

    @functools.cached_property
    def tail_rate(self) -> float:
        """The limit of −log P(X > x) / x."""
        if self.is_heavy_tailed:
            return 0.0
        return math.inf if self.atoms() else float(-np.linalg.eigvals(self.phases().reachable().generator).real.max())

    @property
    def shortest(self) -> float:
        """The least that it can be."""
        return float(atoms[0][0]) if (atoms := self.atoms()) else 0.0

    @property
    def longest(self) -> float:
        """The most that it can be, which may be infinite."""
        return float(atoms[0][-1]) if (atoms := self.atoms()) else math.inf

    def variance(self) -> float:
        """It may be infinite."""
        second = self.moment(2)
        return max(second - self.moment(1) ** 2, 0.0) if second < math.inf else second

    def atoms(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If it has only finitely many values: those in ascending order, and their probabilities."""
        return None

    def phases(self) -> Phases:
        raise UnsupportedError(
            f"a {self.kind} law has no finite Markov chain, unless it is approximated by {self.fit()}."
        )

    def fit(self) -> str:
        """A phase-type law near this one, as a model file gives it."""
        mean = self.moment(1)
        second = self.moment(2)
        if not math.isfinite(second):
            return "a two-moment or hyperexponential law"
        scv = max(second / mean**2 - 1, LEAST_FITTED_SCV)
        return f'{{ kind = "two-moment", mean = {mean:.6g}, scv = {scv:.6g} }}'

    def _moment(self, order: int) -> float:
        known = vars(self).setdefault("_moments", {})  # each takes an elimination, and a search asks often
        if order not in known:
            phases = self.phases()
            known[order] = float(phases.initial @ phases.residual_moments(order))
        return known[order]

    @classmethod
    def read(cls, value: object) -> Self:
        if isinstance(value, numbers.Real) or (isinstance(value, str) and value[:1] in tuple("0123456789.")):
            raise bare_number(value)
        return super().read(value)


class ImpliedMean(Law):
    """A law that has no parameter of that name."""

    def mean(self) -> float:
        """It may be infinite."""
        return self.moment(1)


def lasting(law: Law) -> Law:
    """For a time that cannot be left out."""
    if not law:
        raise ModelError("this time cannot be 0. Only a switchover, a changeover, a set-up or a visit's limit can.")
    return law


def bare_number(value: object) -> ModelError:
    return ModelError(
        f"the bare number {validation.shown(value)} is ambiguous: it could be a rate or a mean. "
        'Write { kind = "exponential", mean = ... }, or Exponential(mean=...) in Python, or use rate.'
    )
