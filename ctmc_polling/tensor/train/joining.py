"""Join a site to a side: choose a basis for each sector of the larger side, and project its maps on them."""

import itertools
from typing import NamedTuple

import numpy as np

from ctmc_polling.tensor import controls
from ctmc_polling.tensor.sites.weights import WeightedSite
from ctmc_polling.tensor.train import bases
from ctmc_polling.tensor.train.centre import Centre, Handover, Parking, ServerPass, Side
from ctmc_polling.tensor.train.kronecker import LEFT, SITE, Triangular, on_axis, triangularised
from ctmc_polling.tensor.train.metrics import Metric
from ctmc_polling.tensor.train.route import Block
from ctmc_polling.tensor.train.spaces import BOND, SectorPiece, Space, joined

_NO_STATES = Triangular.of(np.zeros((0, 0)))


class Core(NamedTuple):
    """The basis of one sector, in masses: for each piece an array [new bond, old bond, site's state]."""

    pieces: list[SectorPiece]
    arrays: list[np.ndarray]


class Sector(NamedTuple):
    """Of the larger side: its pieces, and the centre's blocks that lie in it."""

    pieces: list[SectorPiece]
    blocks: list[int]


def sectors_of(blocks: list[Block], axis: int) -> list[Sector]:
    stretches = itertools.groupby(range(len(blocks)), lambda index: blocks[index].axis != 1 - axis)
    runs = [list(members) for is_inside, members in stretches if is_inside]
    sectors = []
    for k, run in enumerate(runs):
        before = range(runs[k - 1][-1] + 1, run[0]) if k else [*range(run[0]), *range(runs[-1][-1] + 1, len(blocks))]
        pieces = [SectorPiece(blocks[index].sectors[axis], blocks[index].axis == SITE) for index in run]
        sectors += [Sector([SectorPiece(pieces[0].sector // 2 * 2, False)], list(before)), Sector(pieces, run)]
    return sectors


def plain_side(blocks: list[Block], axis: int, durations: np.ndarray, arrivals: np.ndarray, parks: bool) -> Side:
    """A stand-in without queues, from the mean time and the rate of arrivals of each stop.

    Its runs take exponential times. It is exact for a side without sites.
    """
    waking = np.full((1, 1), sum(arrivals[list(block.stops)].sum() for block in blocks if block.axis == axis), float)
    still = Triangular.of(np.zeros((1, 1)))
    ones = np.array([[1.0, 0.0, 0.0, 1.0]])
    moves, handovers = [], []
    for block in blocks:
        if block.axis == axis:
            duration = durations[list(block.stops)].sum()
            rank = int(duration > 0)
            rate = np.full((rank, rank), 1 / (duration or 1.0))
            moves += [still, Triangular.of(-rate)]
            handovers.append(Handover(np.ones((rank, 1)), rate.reshape(1, rank), None if rank else np.eye(1)))
    ranks = [len(form.matrix) for form in moves or [still]]
    return Side(
        moves or [still],
        handovers,
        [ones[:rank] for rank in ranks],
        [(np.zeros(rank), np.eye(rank)) for rank in ranks],
        Parking(np.eye(1), Triangular.of(-waking), np.eye(1), waking) if parks else None,
    )


class Joining:
    """A site and the side on one `axis` of its centre, with bases of up to `rank` for the solution there.

    It gives the larger `side`, its `cores`, and the `functions` that give a vector's coordinates in sector 0.
    """

    def __init__(self, site: WeightedSite, centre: Centre, cycle: ServerPass, axis: int, rank: int) -> None:
        self._centre = centre
        self._cycle = cycle
        self._axis = axis
        self._sectors = sectors_of(centre.blocks, axis)
        self._spaces = [Space(site, centre.sides[axis], sector.pieces) for sector in self._sectors]
        self._ranks = [min(rank, space.size) for space in self._spaces]
        self._filled = [sector for sector, space in enumerate(self._spaces) if space.size]
        self._powers = {sector: self._spaces[sector].powers() for sector in self._filled}
        self._metrics: dict[int, Metric] = {}
        self._bases: dict[int, np.ndarray] = {}
        self._durations: dict[int, float] = {}
        self.last_share = 0.0  # the largest, over the sectors, of the solution's share where its basis ends
        self._widen({sector: self._fit(sector) for sector in self._filled})
        self.side, self.cores, self.functions = self._projected()

    def _fit(self, sector: int) -> np.ndarray:
        """A basis for the leading part of the solution. It returns that solution's rows."""
        space = self._spaces[sector]
        rows, ones, is_timed = self._solution(sector)
        masses = ones @ rows
        self._durations[sector] = abs(masses @ self._powers[sector][0]) if is_timed else 0.0
        metric = self._metrics[sector] = Metric(space, masses)
        # Parking takes the empty state out of the flux, which is exact only if the basis holds it.
        forced = self._powers[sector][: 4 if space.side.parking and sector == 0 else 3]
        self._bases[sector], last = bases.leading(
            metric.of_functions(forced), metric.of_masses(rows), self._ranks[sector]
        )
        self.last_share = max(self.last_share, last)
        return rows

    def _solution(self, sector: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """A row for each index of the other side, the weights that sum those, and whether they are times."""
        cycle, blocks, other = self._cycle, self._centre.blocks, 1 - self._axis
        powers = self._centre.sides[other].powers

        def stacked(x: np.ndarray) -> np.ndarray:
            return x.transpose(1, 0, 2) if self._axis == LEFT else x

        members = self._sectors[sector].blocks
        if sector % 2:
            ones = powers[blocks[members[0]].sectors[other]][:, 0]
            return joined([stacked(cycle.times[block]) for block in members]), ones, True
        parts = [(cycle.times[block], blocks[block].sectors[other]) for block in members if cycle.times[block].size]
        if sector == 0 and cycle.parked is not None:
            parts.append((cycle.parked, 0))
        is_timed = bool(parts)
        # Where the server may pass a gap in no time, only the flux shows what its basis must hold.
        handovers = [self._centre.handovers[block] for block in members if cycle.times[block].size]
        if all(handover.through is not None for handover in handovers):
            following = self._sectors[sector + 1].blocks[0]
            flux = cycle.fluxes[following]
            scale = max((np.linalg.norm(x) for x, _ in parts), default=0.0) / (np.linalg.norm(flux) or 1.0)
            parts.append((flux * (scale or 1.0), blocks[following].sectors[other] // 2 * 2))
        rows = np.vstack([joined([stacked(x)]) for x, _ in parts])
        return rows, np.concatenate([powers[index][:, 0] for _, index in parts]), is_timed

    def _widen(self, newest: dict[int, np.ndarray]) -> None:
        """Fill the ranks with a rational Krylov space: where the newest vectors lead in the next sector.

        So the ranks can grow, and a side's response in time improves with its rank even where the solution needs none.
        """
        while newest := {sector: rows for sector in self._filled if len(rows := self._widened(sector, newest))}:
            pass

    def _widened(self, sector: int, newest: dict[int, np.ndarray]) -> np.ndarray:
        space, basis, metric = self._spaces[sector], self._bases[sector], self._metrics[sector]
        if (count := self._ranks[sector] - len(basis)) <= 0:
            return basis[:0]
        inflows = []
        for back in range(3):  # its own vectors, those of the sector before, and those that pass through that one
            source = (sector - back) % len(self._spaces)
            if source in newest and (back < 2 or sector % 2 == 0):
                rows = bases.mixtures(count, len(newest[source])) @ newest[source]
                inflow = self._inflow(sector, source, back, rows)
                if inflow is not None and (norm := np.linalg.norm(metric.of_masses(inflow))):
                    inflows.append(inflow * ((1.0 if back else controls.OWN_INFLOW) / norm))
        if not inflows:
            return basis[:0]
        rows = sum(inflows[1:], inflows[0])
        if duration := self._durations[sector]:
            rows = space.occupied(rows, np.geomspace(*controls.PROBING_RATES, count + 2)[1:-1] / duration)
        rows = bases.new_rows(basis, metric.of_masses(rows), count)
        self._bases[sector] = np.vstack([basis, rows])
        return metric.masses(rows) if len(rows) else rows

    def _inflow(self, sector: int, source: int, back: int, rows: np.ndarray) -> np.ndarray | None:
        if back == 0:
            return rows if self._durations[sector] else None
        if source % 2:
            return self._spaces[source].run_moves(rows)[1]
        landing, passing = self._spaces[source + 1].entered(*self._spaces[source].split(rows))
        return landing if back == 1 else passing

    def _projected(self) -> tuple[Side, list[Core], np.ndarray]:
        """Each basis is turned into the Schur frame of its moves."""
        spaces = self._spaces
        trials = [np.zeros((0, 0))] * len(spaces)
        tests, leaving = list(trials), list(trials)
        moves = [_NO_STATES] * len(spaces)
        powers = [np.zeros((0, 4))] * len(spaces)
        works = [(np.zeros(0), np.zeros((0, 0)))] * len(spaces)
        for sector in self._filled:
            space, basis, metric = spaces[sector], self._bases[sector], self._metrics[sector]
            trial, test = metric.masses(basis), metric.functions(basis)
            change, out = space.run_moves(trial) if sector % 2 else (space.moves(trial), None)
            moves[sector], frame = triangularised(test @ change.T)
            trials[sector], tests[sector] = frame.T @ trial, frame.T @ test
            if out is not None:
                leaving[sector] = frame.T @ out
            powers[sector] = trials[sector] @ self._powers[sector].T
            nodes, vectors = np.linalg.eigh((basis * metric.work) @ basis.T)
            works[sector] = nodes, frame.T @ vectors
        handovers = []
        for run in range(1, len(spaces), 2):
            onward = tests[(run + 1) % len(spaces)]
            landing, passing = spaces[run].entered(*spaces[run - 1].split(trials[run - 1]))
            leave = onward @ leaving[run].T if spaces[run].size else np.zeros((len(onward), 0))
            handovers.append(Handover(tests[run] @ landing.T, leave, None if passing is None else onward @ passing.T))
        cores = [Core(space.pieces, space.split(trial)) for space, trial in zip(spaces, trials, strict=True)]
        parking = self._parking(cores[0].arrays[0], tests[0], moves[0])
        return Side(moves, handovers, powers, works, parking), cores, tests[0]

    def _parking(self, trial: np.ndarray, test: np.ndarray, moves: Triangular) -> Parking | None:
        if (inner := self._centre.sides[self._axis].parking) is None:
            return None
        operator = self._centre.site
        empty = on_axis(operator.empty, on_axis(inner.empty, trial, BOND), SITE)
        inner_quiet = inner.frame @ inner.quiet.matrix @ inner.frame.T
        quiet = test @ joined([on_axis(operator.quiet, trial, SITE, on_axis(inner_quiet, trial, BOND))]).T
        return Parking(test @ joined([empty]).T, *triangularised(quiet), moves.matrix - quiet)
