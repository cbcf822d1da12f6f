"""The regression of a stage's batches on its controls.

Each replication is corrected with coefficients from all the others. Its own controls have the mean 0 whatever those
coefficients are, so the correction adds no bias, and the spread of the corrected replications is an honest error.
"""

import math
from collections.abc import Sequence

import numpy as np

from ctmc_polling.simulation.customers.centring import Controls
from ctmc_polling.simulation.estimates.allowances import WELL_SEEN
from ctmc_polling.simulation.estimates.rare_events import RareEvent
from ctmc_polling.simulation.estimates.samples import Corrections
from ctmc_polling.simulation.sharing import pooled

RIDGE = 1e-4  # of a control's variance; some controls are multiples of others
MOST_DRIFT = 5.0  # standard errors by which a control may be off 0; beyond, the run has missed a part of its law
LEAST_UNPROVEN = 1e-4  # so no variance is claimed to fall by more than 10,000 times
MOST_UNSEEN_SQUARES = 0.01  # of their variance
SAMPLE_DEGREE = 2  # a probability is bounded, so the controls that grow fastest only add noise to it


class Fit:
    """`unproven` is the share of a figure's variance that no control is trusted to remove.

    It is that of the events which the stage has seen too seldom to learn what they do.
    """

    def __init__(self, controls: Controls, events: Sequence[RareEvent], firsts: np.ndarray) -> None:
        of_work, of_squares = (_unseen_share(events, power, controls.variances[power - 1]) for power in (1, 2))
        has_squares = of_squares <= MOST_UNSEEN_SQUARES
        self.unproven = min(LEAST_UNPROVEN + of_work + (of_squares if has_squares else 0.0), 1.0)
        is_used = ~controls.has_squares | has_squares
        self._sums = pooled(controls.sums[..., is_used].swapaxes(2, 3), firsts)
        self._degrees = controls.degrees[is_used]
        self._firsts = firsts

    def totals(self, batches: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """From [replication, batch, kind, row] to the corrected [kind, replication, row]."""
        found = batches.sum(axis=1).swapaxes(0, 1)
        for row in np.unique(self._firsts):
            values = batches[..., row].reshape(-1, batches.shape[2])
            found[..., row] -= (_corrections(self._sums[..., row]) @ values).T
        found = found[..., self._firsts]
        for queue in np.flatnonzero(np.bincount(owners) > 2):  # its classes are corrected better, and must add up to it
            found[1:, :, queue] = found[1:, :, np.flatnonzero(owners == queue)[1:]].sum(axis=-1)
        return found

    def for_sample(self, rows: slice) -> Corrections:
        """For the law of these rows' sum. No batch gets a negative weight."""
        corrections = _corrections(self._sums[:, :, self._degrees <= SAMPLE_DEGREE, rows].sum(axis=-1))
        return Corrections(corrections / max(corrections.sum(axis=0).max(), 1), self.unproven)


def _unseen_share(events: Sequence[RareEvent], power: int, variance: float) -> float:
    """Of the variance of a sum of this power of what is drawn. An event's size is exponential."""
    seldom = [event for event in events if event.expected < WELL_SEEN and not event.is_bound]
    counts, sizes = np.array([(event.expected, event.size) for event in seldom]).reshape(-1, 2).T
    with np.errstate(over="ignore", invalid="ignore"):
        unseen = float(np.nansum(np.minimum(counts, counts**2) * math.factorial(2 * power) * sizes ** (2 * power)))
    return unseen and (unseen / variance if variance > 0 else math.inf)


def _corrections(sums: np.ndarray) -> np.ndarray:
    """From the controls by [replication, batch], the matrix that takes all batches to each one's correction."""
    replications, batches, _ = sums.shape
    means, spreads = sums.mean(axis=(0, 1)), sums.std(axis=(0, 1))
    is_sound = np.abs(means) * math.sqrt(replications * batches) < MOST_DRIFT * spreads
    scaled = sums[..., is_sound] / spreads[is_sound]
    design = np.concatenate([np.ones((replications, batches, 1)), scaled], axis=2)
    squares = design.swapaxes(1, 2) @ design
    ridge = RIDGE * replications * batches * np.diag(np.arange(design.shape[2]) > 0)
    own = np.pad(scaled.sum(axis=1), [(0, 0), (1, 0)])
    factors = np.linalg.solve(squares.sum(axis=0) - squares + ridge, own[..., None])[..., 0]
    found = factors @ design.reshape(replications * batches, -1).T
    return found * np.repeat(1 - np.eye(replications), batches, axis=1)
