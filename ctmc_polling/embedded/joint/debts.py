"""The customers that the rest of the state will still add to a long queue, beyond its steady drift.

Work that waits elsewhere, a busy phase and a begun service all do that. A length swings with them, while the length
plus this debt only drifts and diffuses. The debt solves Poisson's equation for the length, among the sums of one
function for each queue. That is exact where no customer is lost.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres

from ctmc_polling.embedded.joint.moves import Transfer
from ctmc_polling.embedded.joint.stations import Station
from ctmc_polling.embedded.joint.systems import System
from ctmc_polling.embedded.tensors.trains import pulled, pushed

ACCURACY = 1e-7  # a diffusion magnifies a debt's error by the queue's scale
MOST_STEPS = 200  # of GMRES; a debt only steers the iteration


class _Pull(NamedTuple):
    """A hop on functionals. Each queue feels the `mean` stage, and the `visited` one sets its `images`' chances."""

    mean: sp.csr_array
    visited: slice
    chances: np.ndarray
    images: np.ndarray

    def __call__(self, functional: np.ndarray) -> np.ndarray:
        found = self.mean @ functional
        found[self.visited] += (self.images @ functional) @ self.chances
        return np.asarray(found)


def debts_of(system: System, moves: list[Transfer], marginals: np.ndarray, queues: list[int]) -> np.ndarray:
    """For each of these long queues and each instant that a sweep starts from, a functional on all queues' coordinates.

    It is of the mass that is pending there. `marginals` has rough laws at all instants, of the mass 1.
    """
    feedback, firsts, ones = system.itinerary.feedback, system.firsts, system.powers[:, 0]
    steps = [move for move in moves if move.hop.kind != "waking"]  # a long queue lets no server rest
    pulls = [_pull(system, move, marginals[move.hop.source]) if move.hop.stage else None for move in steps]
    flattening = sp.block_diag(
        [_over_cells(each) if j in queues else sp.eye_array(each.basis.size) for j, each in enumerate(system.stations)]
    ).tocsr()

    def swept(debts: np.ndarray, length: np.ndarray, only_pending: bool = False) -> np.ndarray:
        known = dict(zip(feedback, debts.reshape(len(feedback), -1), strict=True))
        found = np.zeros_like(marginals)
        for instant in sorted(range(len(found)), key=lambda each: (each in feedback, -each)):
            for move, pull in zip(steps, pulls, strict=True):
                is_left_out = only_pending and instant in known and instant < move.hop.target
                if move.hop.source == instant and not is_left_out:
                    later = known.get(move.hop.target, found[move.hop.target]) + length
                    found[instant] += move.hop.chance * ((pull(later) if pull else later) - length)
            found[instant] = flattening @ found[instant]
            # Only the first queue's function keeps a constant.
            means = np.add.reduceat(found[instant] * marginals[instant], firsts[:-1])
            found[instant] -= ones * np.repeat(means - means.sum() * (firsts[:-1] == 0), np.diff(firsts))
        return found[feedback].ravel()

    constant = np.tile(ones * (np.arange(len(ones)) < firsts[1]), len(feedback))
    mean = marginals[feedback].ravel() / len(feedback)
    operator = LinearOperator((len(mean),) * 2, lambda x: x - swept(x, 0 * ones) + constant * (mean @ x), dtype=float)
    debts = np.zeros((len(queues), len(mean)))
    for row, queue in zip(debts, queues, strict=True):
        length, own = 0 * ones, slice(firsts[queue], firsts[queue + 1])
        basis = system.stations[queue].basis
        length[own] = basis.trial.T @ basis.layout.ruler.cells.points[basis.lengths]
        whole = gmres(operator, swept(row, length), rtol=ACCURACY, restart=MOST_STEPS, maxiter=1)[0]
        row[:] = swept(whole, length, only_pending=True)
    return debts.reshape(len(queues), len(feedback), -1)


def _pull(system: System, move: Transfer, marginals: np.ndarray) -> _Pull:
    queue, laws = move.hop.queue, np.split(marginals, system.firsts[1:-1])
    stacks = [np.asarray(stack) for stack in move.products.stacks]
    chances = pulled(system.stations[queue].basis.ones, stacks[queue])
    shares = chances @ laws[queue]
    means = [
        np.tensordot(np.ones_like(shares) if j == queue else shares, stack, 1).reshape(-1, *stack.shape[-2:])
        for j, stack in enumerate(stacks)
    ]
    others = [np.tile(law * (j != queue), (len(shares), 1)) for j, law in enumerate(laws)]
    images = np.hstack(list(map(pushed, stacks, others)))
    mean = sp.block_diag([block.T for blocks in means for block in blocks], "csr")
    return _Pull(mean, slice(*system.firsts[queue : queue + 2]), chances, images - shares @ images)


def _over_cells(station: Station) -> np.ndarray:
    """What turns a functional into its mean over the lengths of a long queue, for each kind of state."""
    basis = station.basis
    by_kind = np.eye(basis.layout.kinds.max() + 1)[basis.layout.kinds]
    weights = by_kind.T * (station.profile.law * (np.arange(station.profile.cells.size) > 0))[basis.lengths]
    return basis.trial.T @ by_kind @ (weights / (weights.sum(axis=1, keepdims=True) + 1e-300)) @ basis.test
