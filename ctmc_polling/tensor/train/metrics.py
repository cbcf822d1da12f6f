"""The norm of one sector: √(Σ x² / weight), with weights close to the side's own law in that sector.

A product of marginals will not do for many queues: the total work varies more than it allows, so the norm is ruled by
extreme states, and the projected maps turn unstable. So each new site's weights lean with the work of the side before
it. That work is diagonal in the eigenvectors of its projection, as in a discrete variable representation.
"""

import numpy as np

from ctmc_polling.tensor import controls
from ctmc_polling.tensor.train.kronecker import on_axis
from ctmc_polling.tensor.train.spaces import BOND, SectorPiece, Space, joined


class Metric:
    """`masses` is the solution, summed over the other side. A run's weights are times, and a gap's sum to 1."""

    def __init__(self, space: Space, masses: np.ndarray) -> None:
        self._space = space
        self._frames = [space.side.works[piece.sector][1] for piece in space.pieces]
        stacks = space.split(masses[None])
        weights = [self._weights(piece, x) for piece, (x,) in zip(space.pieces, stacks, strict=True)]
        self._roots = np.sqrt(np.concatenate([part.ravel() for part in weights]))
        self.work = np.concatenate(
            [
                np.add.outer(space.side.works[sector][0], space.site.powers[is_here][1]).ravel()
                for sector, is_here in space.pieces
            ]
        )

    def of_masses(self, rows: np.ndarray) -> np.ndarray:
        """Their coordinates, in which the norm is Euclid's."""
        return self._turned(rows, False) / self._roots

    def of_functions(self, rows: np.ndarray) -> np.ndarray:
        return self._turned(rows, False) * self._roots

    def masses(self, coordinates: np.ndarray) -> np.ndarray:
        return self._turned(coordinates * self._roots, True)

    def functions(self, coordinates: np.ndarray) -> np.ndarray:
        return self._turned(coordinates / self._roots, True)

    def _turned(self, rows: np.ndarray, is_back: bool) -> np.ndarray:
        stacks = zip(self._frames, self._space.split(rows), strict=True)
        return joined([on_axis(frame if is_back else frame.T, x, BOND) for frame, x in stacks])

    def _weights(self, piece: SectorPiece, x: np.ndarray) -> np.ndarray:
        site, side = self._space.site, self._space.side
        if not x.size:
            return x
        lengths = site.states(piece.is_here).lengths
        moments = side.powers[piece.sector][:, :3].T @ x
        time = abs(moments[0].sum()) or 1e-300
        moments /= time
        seen = np.bincount(lengths, moments[0], len(site.law))
        seen *= seen > controls.SEEN_CHANCE
        weights = site.weights(site.heavy(seen + controls.SITE_SHARE * site.law), piece.is_here)
        weights /= weights.sum()
        mean, square = moments[1:].sum(axis=1)
        deviations = lengths - moments[0] @ lengths
        spreads = (2 * square - mean**2) * (moments[0] @ deviations**2)
        covariance = moments[1] @ deviations
        slope = controls.LEAN * covariance / max(spreads, covariance**2) if covariance > 0 and spreads > 0 else 0.0
        leaning = np.outer(side.works[piece.sector][0] - mean, deviations * (slope / controls.MOST_LEAN))
        weights = np.exp(site.leaning * controls.MOST_LEAN * np.tanh(leaning)) * weights
        return weights * ((max(time, 1e-30) if piece.is_here else 1.0) / weights.sum(axis=1, keepdims=True))
