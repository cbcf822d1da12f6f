"""The vectors of one sector of a side and a site together, before they are projected.

A vector is a row. It has one piece [side's bond, site's state] for each block of its sector.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.tensor.sites.weights import WeightedSite
from ctmc_polling.tensor.train.centre import Handover, Side, handover_of
from ctmc_polling.tensor.train.kronecker import RIGHT, SITE, Occupation, Triangular, on_axis

BOND = RIGHT  # the axis of the side's bond in a stack of pieces

# The powers of a sum from those of its terms: _PRODUCTS[k, i, j] says whether power i times power j adds to power k.
_PRODUCTS = np.array([np.add.outer([0, 1, 2, 9], [0, 1, 2, 9]) == k for k in (0, 1, 2, 18)], float)


class SectorPiece(NamedTuple):
    sector: int  # of the smaller side
    is_here: bool  # whether the site holds the server


def joined(stacks: Sequence[np.ndarray]) -> np.ndarray:
    flat = [stack.reshape(len(stack), stack.shape[1] * stack.shape[2]) for stack in stacks]
    return flat[0] if len(flat) == 1 else np.hstack(flat)


class Space:
    def __init__(self, site: WeightedSite, side: Side, pieces: list[SectorPiece]) -> None:
        self.site = site
        self.side = side
        self.pieces = pieces
        self.shapes = [(len(side.powers[sector]), len(site.states(is_here).steps)) for sector, is_here in pieces]
        self._ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        self.size = self._ends[-1]

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return [
            np.ascontiguousarray(rows[:, start:end]).reshape(len(rows), *shape)
            for start, end, shape in zip(self._ends, self._ends[1:], self.shapes, strict=False)
        ]

    def powers(self) -> np.ndarray:
        side, site = self.side.powers, self.site.powers
        return joined([side[sector] @ (_PRODUCTS @ site[is_here]) for sector, is_here in self.pieces])

    def moves(self, rows: np.ndarray) -> np.ndarray:
        """Of a gap, which has one piece."""
        return joined([self._moved(self.pieces[0], *self.split(rows))])

    def run_moves(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a run: how its masses change, and the flux out of it."""
        masses = self.split(rows)
        changes = [self._moved(piece, x) for piece, x in zip(self.pieces, masses, strict=True)]
        flux = None
        for piece, x, change in zip(self.pieces, masses, changes, strict=True):
            axis, handover = self._handover(piece)
            if flux is not None:
                on_axis(handover.enter, flux, axis, change)
                flux = None if handover.through is None else on_axis(handover.through, flux, axis)
            flux = on_axis(handover.leave, x, axis, flux)
        assert flux is not None
        return joined(changes), joined([flux])

    def entered(self, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Of a run: where the flux into it lands, and what passes through at once."""
        landing = [np.zeros((len(flux), *shape)) for shape in self.shapes]
        for piece, part in zip(self.pieces, landing, strict=True):
            axis, handover = self._handover(piece)
            if part.size:
                on_axis(handover.enter, flux, axis, part)
            if handover.through is None:
                return joined(landing), None
            flux = on_axis(handover.through, flux, axis)
        return joined(landing), joined([flux])

    def occupied(self, inflow: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The Laplace transform of what each row of `inflow` leads to, each at its own rate."""
        operator = self.site.local.operator
        stack = Triangular.of(np.diag(-rates))
        times = self.split(inflow.copy())
        flux = None
        for piece, x in zip(self.pieces, times, strict=True):
            bands = operator.here_bands if piece.is_here else operator.away_bands
            if flux is not None:
                axis, handover = self._handover(piece)
                on_axis(handover.enter, flux, axis, x)
                flux = None if handover.through is None else on_axis(handover.through, flux, axis)
            Occupation(stack, self.side.moves[piece.sector], bands)(x)
            if x is not times[-1]:
                axis, handover = self._handover(piece)
                flux = on_axis(handover.leave, x, axis, flux)
        return joined(times)

    def _handover(self, piece: SectorPiece) -> tuple[int, Handover]:
        if piece.is_here:
            return SITE, handover_of(self.site.local.operator)
        return BOND, self.side.handovers[piece.sector // 2]

    def _moved(self, piece: SectorPiece, x: np.ndarray) -> np.ndarray:
        operator = self.site.local.operator
        image = on_axis(self.side.moves[piece.sector].matrix, x, BOND)
        return on_axis(operator.here if piece.is_here else operator.away, x, SITE, image)
