"""A site with a rough law of its length. The train's bases are orthonormal in the norm √(Σ x² / weight)."""

import functools

import numpy as np
import scipy.sparse as sp

from ctmc_polling.dynamics.events import UNSTARTED
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.tensor.sites.local import Local, States

LEAST_WEIGHT = 1e-120  # so that a product of two stays a normal double


class WeightedSite:
    """`law` has a weight for each length, and falls by no more than the factor `decay` a step.

    `leaning` scales how far the weights follow the work in other queues.
    """

    def __init__(self, local: Local, law: np.ndarray, decay: float, leaning: float = 1.0) -> None:
        self.local = local
        self.leaning = leaning
        self.decay = decay
        self.law = self.heavy(law)
        lengths = np.arange(local.cap + 1)
        work = (lengths - lengths @ self.law) * local.queue.service.moment(1)
        # Rows for the powers of the centred work over their factorials, and for an empty queue.
        powers = np.array([np.ones(len(work)), work, work**2 / 2, lengths == 0])
        self.powers = [powers[:, self.states(is_here).lengths] for is_here in (False, True)]

    def states(self, is_here: bool) -> States:
        return self.local.here if is_here else self.local.away

    def heavy(self, law: np.ndarray) -> np.ndarray:
        """The least law above this one that, from length 1 on, falls no faster than the site's."""
        slopes = np.log(self.decay) * np.arange(len(law) - 1)
        logs = np.log(np.maximum(law, LEAST_WEIGHT))
        logs[1:] = np.maximum.accumulate(logs[1:] - slopes) + slopes
        law = np.exp(logs)
        return law / law.sum()

    def weights(self, law: np.ndarray, is_here: bool) -> np.ndarray:
        """A law of the length, spread over the states."""
        return np.maximum(law[self.states(is_here).lengths] * self._spread[is_here], LEAST_WEIGHT)

    @functools.cached_property
    def roots(self) -> np.ndarray:
        """Of the weights without the server."""
        return np.sqrt(self.weights(self.law, False))

    @functools.cached_property
    def _spread(self) -> list[np.ndarray]:
        return [_within(states.lengths, states.shares) for states in (self.local.away, self.local.here)]


def _within(groups: np.ndarray, shares: np.ndarray) -> np.ndarray:
    shares = shares + LEAST_WEIGHT
    return shares / np.bincount(groups, shares)[groups]


def transfer(old: Local, new: Local) -> sp.csr_array:
    """Masses without the server, from one form of a site to another. It only makes a first guess."""
    is_same_clock = len(old.begun) == len(new.begun)
    is_same_stream = old.away.arrival_phases.max() == new.away.arrival_phases.max()

    def keys(states: States) -> np.ndarray:
        started = states.started if is_same_clock else states.started != UNSTARTED
        return np.column_stack([states.registers[:, LENGTH:], started, states.arrival_phases * is_same_stream])

    distinct, groups = np.unique(np.vstack([keys(old.away), keys(new.away)]), axis=0, return_inverse=True)
    sources, targets = np.split(groups.ravel(), [len(old.away.steps)])
    gathering = sp.csr_array((np.ones(len(sources)), (sources, np.arange(len(sources)))), (len(distinct), len(sources)))
    return sp.csr_array(sp.diags_array(_within(targets, new.away.shares)) @ gathering[targets])
