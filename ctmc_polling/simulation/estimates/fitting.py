"""The regression of a stage's batches on its controls.

Each replication is corrected with coefficients from all the others. Its own controls have the mean 0 whatever those
coefficients are, so the correction adds no bias, and the spread of the corrected replications is an honest error.
"""

import math
from typing import Any

import numpy as np

from ctmc_polling.simulation.customers.centring import Controls, Drawn
from ctmc_polling.simulation.estimates.samples import Corrections
from ctmc_polling.simulation.sharing import pooled

RIDGE = 1e-4  # of a control's variance; some controls are multiples of others
MOST_DRIFT = 5.0  # standard errors by which a control may be off 0; beyond, the run has missed a part of its law
LEAST_UNPROVEN = 1e-4  # so no variance is claimed to fall by more than 10,000 times
MOST_UNSEEN = 0.003  # of a control's variance; that much alone would keep its gain below 300
SAMPLE_DEGREE = 2  # a probability is bounded, so the controls that grow fastest only add noise to it


class Fit:
    """`unseen` holds the shares that lie in seldom-seen draws, by what was drawn and by row.

    Controls with much of that are left out. Those of the work are too valuable for that, so their share of a figure's
    variance is `unproven`: no control is trusted to remove it.
    """

    def __init__(self, controls: Controls, unseen: np.ndarray, firsts: np.ndarray) -> None:
        is_kept = unseen <= MOST_UNSEEN
        is_kept[Drawn.WORK] = True
        self._unproven = np.minimum(LEAST_UNPROVEN + pooled((unseen * is_kept).sum(axis=0), firsts), 1.0)
        self._sums = pooled(controls.sums.swapaxes(2, 3) * is_kept[controls.drawn], firsts)
        self._degrees = controls.degrees
        self._firsts = firsts

    def unproven(self, rows: Any) -> Any:
        return self._unproven[rows]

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
        return Corrections(corrections / max(corrections.sum(axis=0).max(), 1), self.unproven(rows).max())


def _corrections(sums: np.ndarray) -> np.ndarray:
    """From the controls by [replication, batch], the matrix that takes all batches to each one's correction."""
    replications, batches, _ = sums.shape
    sums = sums / np.abs(sums).max(axis=(0, 1)).clip(min=1e-300)  # so that no square overflows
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
