"""One site between its two sides, where the unknown is the server's flux at the start of its cycle."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ctmc_polling.tensor.sites.operators import Operator
from ctmc_polling.tensor.train.kronecker import LEFT, RIGHT, SITE, Occupation, Triangular, on_axis
from ctmc_polling.tensor.train.krylov import KrylovSolution, KrylovTarget, gmres
from ctmc_polling.tensor.train.route import Block

Map: TypeAlias = np.ndarray | sp.csr_array


class Handover(NamedTuple):
    """What a run or a site does with the server's flux. Without `through`, it always takes some time."""

    enter: Map
    leave: Map
    through: Map | None


class Parking(NamedTuple):
    """A side's part in parking, in its sector 0: `quiet` is in the Schur `frame`, and `wake` has the arrivals."""

    empty: np.ndarray
    quiet: Triangular
    frame: np.ndarray
    wake: np.ndarray


class Side(NamedTuple):
    """Some sites, projected on one basis for each sector.

    `powers[sector]` has the columns of `Site.powers`, for their total work. The first sums the masses.
    `works[sector]` has the eigenvalues and eigenvectors of the product with that work.
    """

    moves: list[Triangular]
    handovers: list[Handover]
    powers: list[np.ndarray]
    works: list[tuple[np.ndarray, np.ndarray]]
    parking: Parking | None


class ServerPass(NamedTuple):
    """One pass of the server: the time in each block, the flux into each and out of the last, and the parked time."""

    times: list[np.ndarray]
    fluxes: list[np.ndarray]
    parked: np.ndarray | None = None
    parking: np.ndarray | None = None  # the flux that found the system empty


class Sources(NamedTuple):
    """What appears from outside: in each block, in the flux before each and after the last, and while parked."""

    times: Sequence[np.ndarray | None]
    fluxes: Sequence[np.ndarray | None]
    parked: np.ndarray | None = None


def handover_of(site: Operator) -> Handover:
    return Handover(site.enter, site.leave, site.through if site.through.nnz else None)


class Centre:
    """`roots` are those of the weights of the site's states without the server. They make a flux's norm."""

    def __init__(self, site: Operator, left: Side, right: Side, blocks: list[Block], roots: np.ndarray) -> None:
        self.site = site
        self.sides = left, right
        self.blocks = blocks
        self._roots = roots
        self.shape = (len(left.powers[0]), len(right.powers[0]), len(roots))
        self.handovers = [self._handover(block) for block in blocks]
        self._occupations = [self._occupation(block) for block in blocks]

    def cycle(self, flux: np.ndarray, sources: Sources | None = None) -> ServerPass:
        sources = sources or Sources([None] * len(self.blocks), [None] * (len(self.blocks) + 1))
        parked = parking = None
        if self.sides[LEFT].parking and self.site.empty.nnz:
            flux, parked, parking = self._park(flux, sources.parked)
        times = []
        fluxes = [_plus(flux, sources.fluxes[0])]
        for (axis, _, _), handover, occupation, inside, after in zip(
            self.blocks, self.handovers, self._occupations, sources.times, sources.fluxes[1:], strict=True
        ):
            flux = fluxes[-1]
            times.append(occupation(on_axis(handover.enter, flux, axis, None if inside is None else inside.copy())))
            onward = None if handover.through is None else on_axis(handover.through, flux, axis)
            if times[-1].size or onward is None:
                onward = on_axis(handover.leave, times[-1], axis, onward)
            fluxes.append(_plus(onward, after))
        return ServerPass(times, fluxes, parked, parking)

    def stationary(self, guess: np.ndarray | None, goal: KrylovTarget) -> tuple[ServerPass, KrylovSolution]:
        """The cycle of a flux of mass 1 that it leaves as it is."""
        left, right = (side.powers[0][:, 0] for side in self.sides)
        ones = (np.outer(left, right)[:, :, None] * self._roots).ravel()
        start = ones if guess is None else (guess / self._roots).ravel()
        start = start / (ones @ start)

        def deflated(step: np.ndarray) -> np.ndarray:
            return step - self._scaled_cycle(step) + (ones @ step) * start

        solved = gmres(
            deflated, self._scaled_cycle(start) - start, goal, float(np.linalg.norm(start)), len(self._roots)
        )
        return self.cycle((start + solved.vector).reshape(self.shape) * self._roots), solved

    def absorbed(self, sources: Sources, reduction: float) -> tuple[ServerPass, KrylovSolution]:
        """The sum of all cycles until what the sources bring has left, for a site that lets it leave."""
        first = self.cycle(np.zeros(self.shape), sources).fluxes[-1]
        solved = gmres(
            lambda step: step - self._scaled_cycle(step),
            (first / self._roots).ravel(),
            KrylovTarget(reduction),
            0.0,
            len(self._roots),
        )
        return self.cycle(solved.vector.reshape(self.shape) * self._roots, sources), solved

    def summed(self, x: np.ndarray, sectors: tuple[int, int]) -> np.ndarray:
        """The masses of the site's states."""
        left, right = (side.powers[sector][:, 0] for side, sector in zip(self.sides, sectors, strict=True))
        return np.outer(left, right).ravel() @ x.reshape(len(left) * len(right), x.shape[SITE])

    def _scaled_cycle(self, flux: np.ndarray) -> np.ndarray:
        image = self.cycle(flux.reshape(self.shape) * self._roots).fluxes[-1]
        image /= self._roots
        return image.ravel()

    def _handover(self, block: Block) -> Handover:
        if block.axis == SITE:
            return handover_of(self.site)
        return self.sides[block.axis].handovers[block.sectors[block.axis] // 2]

    def _occupation(self, block: Block) -> Occupation:
        left, right = (side.moves[sector] for side, sector in zip(self.sides, block.sectors, strict=True))
        return Occupation(left, right, self.site.here_bands if block.axis == SITE else self.site.away_bands)

    @functools.cached_property
    def _parked_time(self) -> Callable[[np.ndarray], np.ndarray]:
        left, right = self._parkings
        occupation = Occupation(left.quiet, right.quiet, self.site.quiet_bands)
        return lambda x: _on_sides(left.frame, right.frame, occupation(_on_sides(left.frame.T, right.frame.T, x)))

    @property
    def _parkings(self) -> list[Parking]:
        return [side.parking for side in self.sides if side.parking]

    def _park(self, flux: np.ndarray, source: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The server that finds every queue empty waits for the next arrival."""
        left, right = self._parkings
        others_empty = _on_sides(left.empty, right.empty, flux)
        parking = on_axis(self.site.empty, others_empty, SITE)
        parked = self._parked_time(_plus(on_axis(self.site.parking, others_empty, SITE), source))
        flux = flux - parking
        for axis, wake in enumerate((left.wake, right.wake, self.site.wake)):
            on_axis(wake, parked, axis, flux)
        return flux, parked, parking


def _plus(x: np.ndarray, more: np.ndarray | None) -> np.ndarray:
    return x if more is None else x + more


def _on_sides(left: np.ndarray, right: np.ndarray, x: np.ndarray) -> np.ndarray:
    return on_axis(right, on_axis(left, x, LEFT), RIGHT)
